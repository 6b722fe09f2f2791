"""Most of the suite's time is XLA's. It compiles cheaply, except where a test is about rounding error."""

import os
import subprocess
import sys

import jax

# The older emitter compiles in a third of the time. A later XLA has dropped it, and would abort on the flag.
_OPTION = "xla_cpu_use_fusion_emitters"
_FLAG = f"--{_OPTION}=false"


def compile_cheaply():
    """For this process and its children. Call it before JAX first computes."""
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "True"
    jax.config.update("jax_disable_most_optimizations", True)
    probe = f"import jax; jax.jit(lambda: 0, compiler_options={{'{_OPTION}': False}})()"
    is_worker = "PYTEST_XDIST_WORKER" in os.environ  # which inherits the answer
    if not is_worker and subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode == 0:
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_FLAG}".strip()


def jit_as_shipped(function, **options):
    """`jax.jit` with XLA's own defaults, so that the machine code is the one that users run."""
    defaults = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    if _FLAG in os.environ.get("XLA_FLAGS", ""):
        defaults[_OPTION] = True
    return jax.jit(function, compiler_options=defaults, **options)
