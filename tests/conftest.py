import gc
import os
import signal
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import pytest
from compiling import compile_cheaply, keep_compiled_code

jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores

_WITH_SOLVERS = {"cli", "controls", "files", "gradients", "lab", "manual", "plot", "solvers"}
_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), 30_000


def pytest_configure(config):
    """Compiled code is kept in pytest's cache, so `--cache-clear` gives a run from cold."""
    compile_cheaply()
    if hasattr(config, "cache"):
        keep_compiled_code(config.cache.mkdir("compiled"))
    else:
        folder = tempfile.TemporaryDirectory(prefix="ingrape-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        keep_compiled_code(Path(folder.name))
    if "PYTEST_XDIST_WORKER" not in os.environ:
        # Started in the background, the suite would pass an ignored Ctrl-C on to the processes that test it.
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """Each worker gets a run of neighbours, so the tests that share the solvers' programs go together."""
    items.sort(key=lambda item: not _WITH_SOLVERS.isdisjoint(item.nodeid.split("/")[:2]))
    gc.freeze()  # tracing makes many objects, and each collection would walk through every import
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _allow_half_written_code():
    """A worker may read a program that another is still storing. It then warns, and compiles its own."""
    warnings.filterwarnings("ignore", "Error reading persistent compilation cache entry")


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
