"""SIGTERM and Ctrl-C, held back until the work is safe."""

import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from types import FrameType
from typing import Any

_BYTES_OF_A_SIGACTION = 512  # more than on any system


@cache
def _sigaction() -> Any:
    return ctypes.CDLL(None).sigaction if os.name == "posix" else lambda *_: -1


@contextmanager
def _handling(number: int, handler: Any) -> Iterator[None]:
    """Install a handler, and restore the old one after, even if C code such as `jax.distributed` set it."""
    native = ctypes.create_string_buffer(_BYTES_OF_A_SIGACTION)
    is_kept = _sigaction()(int(number), None, native) == 0
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)
        if is_kept:
            _sigaction()(int(number), native, None)


def _holder_of_sigterm() -> "Signals | None":
    holder = getattr(signal.getsignal(signal.SIGTERM), "__self__", None)
    return holder if isinstance(holder, Signals) else None


class Signals:
    """Which signals have arrived. Off the main thread, where Python handles none, none ever does."""

    def __init__(self, stack: ExitStack, is_lent: bool) -> None:
        self._stack, self.is_lent = stack, is_lent
        self._is_main = threading.current_thread() is threading.main_thread()
        self.received = self._terminated = False

    def hold_sigterm(self) -> None:
        """Defer SIGTERM. Any handler of the user's is called afterwards."""
        previous = signal.getsignal(signal.SIGTERM)
        if self._is_main and previous not in (None, signal.SIG_IGN) and _holder_of_sigterm() is None:
            if callable(previous):
                self._stack.callback(lambda: previous(signal.SIGTERM, None) if self._terminated else None)
            self._stack.enter_context(_handling(signal.SIGTERM, self._on_sigterm))

    def hold_ctrl_c(self) -> None:
        """Defer Ctrl-C. Until this is called there is nothing to lose, and it acts at once."""
        if self._is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            self._stack.enter_context(_handling(signal.SIGINT, self._on_ctrl_c))

    def _on_sigterm(self, _number: int, _frame: FrameType | None) -> None:
        """A second one changes nothing, since a scheduler and a launcher may each send one."""
        self.received = self._terminated = True

    def _on_ctrl_c(self, _number: int, _frame: FrameType | None) -> None:
        if self.received:
            raise KeyboardInterrupt
        self.received = True


@contextmanager
def holding_signals(lend: bool = False) -> Iterator[Signals]:
    """Defer signals. With `lend`, a solver inside shares this hold, until its result is written."""
    outer = _holder_of_sigterm()
    if outer is not None and outer.is_lent:
        yield outer
        return
    with ExitStack() as stack:
        signals = Signals(stack, lend)
        signals.hold_sigterm()
        yield signals
