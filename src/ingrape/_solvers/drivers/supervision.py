"""What the host does between compiled calls: watch the clock and for signals, and show progress."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..._model.inputs import as_positive
from ..._support.signals import Signals
from ..._support.wrong_arguments import wrong_kind
from ..compiled.program import Part, Program
from ..compiled.static_task import StaticTask
from ..result import Status
from .distributed.hosts import Hosts

_SECONDS_BETWEEN_LINES = 2.0


class Supervisor:
    def __init__(self, total: int, unit: str, progress: bool, time_limit: float | None) -> None:
        if not isinstance(progress, bool):
            raise wrong_kind("progress", "be True or False", progress)
        self._limit = (
            float("inf") if time_limit is None else float(as_positive(time_limit, "time_limit", ndim=0))
        )
        self._total, self._unit, self._progress = total, unit, progress
        self._bar: Any = None
        self.stopped = self._said_compiling = False
        self._start = 0.0

    @contextmanager
    def watching(self, signals: Signals, hosts: Hosts | None = None) -> Iterator[None]:
        """The context in which steps are taken. It starts the clock and shows the bar."""
        self._start, self._last_line = time.monotonic(), -float("inf")
        self._signals, self._hosts = signals, hosts
        signals.hold_ctrl_c()
        if self._progress and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            from tqdm import tqdm  # noqa: PLC0415 - slow to load

            self._bar = tqdm(total=self._total, unit=self._unit)
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()

    def say_compiling(self) -> None:
        if self._progress and not self._said_compiling:
            (print if self._bar is None else self._bar.write)("compiling...", file=sys.stderr)
            sys.stderr.flush()
        self._said_compiling = True

    def compile(self, program: Program, static: StaticTask, parts: list[Part]) -> None:
        """Compile whatever is missing, with the clock stopped."""
        if not program.has(parts):
            self.say_compiling()
            with self.clock_stopped():
                program.compile(static, parts)

    @contextmanager
    def clock_stopped(self) -> Iterator[None]:
        start = time.monotonic()
        yield
        self._start += time.monotonic() - start

    def seconds_left(self) -> float:
        return self._limit - (time.monotonic() - self._start)

    def reason_to_stop(self) -> Status | None:
        if self._signals.received or (self._hosts is not None and self._hosts.must_stop()):
            return Status.interrupted
        if self.stopped:
            return Status.stopped
        return Status.time_limit if self.seconds_left() <= 0 else None

    def show(self, done: int, loss: float, *, last: bool = False) -> None:
        self._said_compiling = False
        if self._bar is not None:
            self._bar.set_postfix_str(f"best loss {loss:.4g}", refresh=False)
            self._bar.update(done - self._bar.n)
        elif self._progress and (last or time.monotonic() - self._last_line >= _SECONDS_BETWEEN_LINES):
            self._last_line = time.monotonic()
            print(f"{self._unit} {done}/{self._total}: best loss {loss:.4g}", file=sys.stderr, flush=True)
