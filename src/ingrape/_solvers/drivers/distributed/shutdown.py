"""Ending a process well when another host has died. JAX would abort it, with no hook and no explanation."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from ...._support.jax_internals import distributed_state

_WATCHDOG = """
import signal, sys
for name in (signal.SIGINT, signal.SIGTERM):
    signal.signal(name, signal.SIG_IGN)
if not sys.stdin.read(1):
    print(sys.argv[1], file=sys.stderr)
"""


@contextmanager
def message_if_killed(words: str) -> Iterator[None]:
    """Have a small child process print these words if this process dies within the context."""
    command = [sys.executable, "-I", "-S", "-c", _WATCHDOG, words]
    with ExitStack() as stack:
        with suppress(OSError):  # the sweep can do without
            watchdog = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
            stack.callback(watchdog.communicate, b".")
        yield


def exit_without_barrier(linger: float) -> None:
    """Skip JAX's barrier at exit, where it would wait for the dead host and then abort.

    The first host lingers for some seconds, since the others need its store.
    """

    def leave() -> None:
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, ValueError):
                stream.flush()
        time.sleep(linger)
        os._exit(1)

    distributed_state().shutdown = leave
