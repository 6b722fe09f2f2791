import gc
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import jax
import pytest
from compiling import compile_cheaply

jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores

_WITH_SOLVERS = {"cli", "controls", "files", "gradients", "manual", "plot", "solvers"}
_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), 30_000


def pytest_configure(config):
    """Workers and child processes share compiled code, in a folder that lasts for one run."""
    compile_cheaply()
    if "PYTEST_XDIST_WORKER" not in os.environ:
        # Started in the background, the suite would pass an ignored Ctrl-C on to the processes that test it.
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if "PYTEST_XDIST_WORKER" not in os.environ and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="ingrape-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_modifyitems(items):
    """Each worker gets a run of neighbours, so the tests that share the solvers' programs go together."""
    items.sort(key=lambda item: not _WITH_SOLVERS.isdisjoint(item.nodeid.split("/")[:2]))
    gc.freeze()  # tracing makes many objects, and each collection would walk through every import
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _close_figures():
    """The notebooks' tests count the open ones."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def _free_compiled_code(request):
    """Each compiled kernel holds mappings of memory, of which Linux allows a process 65,530 by default."""
    yield
    is_slow = request.node.get_closest_marker("slow")
    if is_slow and _MAPPINGS.exists() and _MAPPINGS.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parents[1]


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield
