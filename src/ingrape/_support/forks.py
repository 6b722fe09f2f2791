"""A process that was forked after JAX had started lacks JAX's threads, and would wait for them for ever.

The package imports this at once, to see every fork, so it must not import JAX itself.
"""

import os
import sys
from typing import Any

BACKENDS_MODULE = "jax._src.xla_bridge"  # JAX has no public way to ask whether it has started
_COMPILING = "/jax/core/compile/backend_compile_duration"
_is_forked = False


def refuse_if_forked() -> None:
    if _is_forked:
        raise RuntimeError(
            "this process was forked after JAX had started, so JAX would hang in it. Start workers with "
            'multiprocessing.get_context("spawn"), or use `sweep`, which runs on every core.'
        )


def _refuse_to_compile(event: str, *_: Any, **__: Any) -> None:
    if event == _COMPILING:
        refuse_if_forked()


def _note_fork() -> None:
    """Even a constructor may compile an operation, and JAX tells a listener just before it does."""
    global _is_forked
    bridge = sys.modules.get(BACKENDS_MODULE)
    if not _is_forked and getattr(bridge, "_backends", None):
        _is_forked = True
        sys.modules["jax"].monitoring.register_scalar_listener(_refuse_to_compile)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
# The fork may have come before this import. JAX, once started, never has only one thread.
if os.path.isdir("/proc/self/task") and len(os.listdir("/proc/self/task")) == 1:
    _note_fork()
