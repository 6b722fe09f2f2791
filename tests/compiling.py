"""Most of the suite's time is XLA's. It compiles cheaply, except where a test is about rounding error."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax

# The older emitter compiles in a third of the time. Splitting a program among threads costs more than it
# gains, since the workers already fill the cores.
_EMITTERS = "xla_cpu_use_fusion_emitters"
_OPTIONS = {_EMITTERS: False, "xla_cpu_parallel_codegen_split_count": 1}

# XLA aborts on a flag that it has dropped, so another process finds those that it knows.
_PROBE = f"""
import jax

for name, value in {_OPTIONS}.items():
    try:
        jax.jit(lambda: 0, compiler_options={{name: value}})()
    except Exception:
        continue
    print(f"--{{name}}={{str(value).lower()}}")
"""

_MOST_KEPT_BYTES = 2**31


def _configure(option, value):
    os.environ[option.upper()] = str(value)
    jax.config.update(option, value)


def compile_cheaply():
    """For this process and its children. Call it before JAX first computes."""
    _configure("jax_disable_most_optimizations", True)
    _configure("jax_traceback_in_locations_limit", 0)
    if "PYTEST_XDIST_WORKER" in os.environ:  # which inherits the rest
        return
    flags = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, text=True).stdout.split()
    os.environ["XLA_FLAGS"] = " ".join([*os.environ.get("XLA_FLAGS", "").split(), *flags])
    # Compiling allocates much memory, and huge pages spare most of the page faults. Only glibc reads this.
    os.environ.setdefault("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1")


def keep_compiled_code(folder: Path):
    """Workers, child processes and later runs share it, in the user's own folder if one is set."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # A program is found by its text, so an edit leaves old ones behind and never a wrong one.
        if sum(file.stat().st_size for file in folder.glob("*")) > _MOST_KEPT_BYTES:
            shutil.rmtree(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    _configure("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    _configure("jax_persistent_cache_min_compile_time_secs", 0)


def jit_as_shipped(function, **options):
    """`jax.jit` with XLA's own defaults, so that the machine code is the one that users run."""
    defaults = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    if f"--{_EMITTERS}=false" in os.environ.get("XLA_FLAGS", ""):
        defaults[_EMITTERS] = True
    return jax.jit(function, compiler_options=defaults, **options)
