"""Checks on values that may be traced, which are then made at run time.

A check is an operation that passes its values through, beside a flag that says whether they are suspect. In
compiled code the flag guards a branch with a Python callback, which words the error and raises it. While all
is well that branch is never taken. Unlike `equinox.error_if`, this names the lane and the bad number.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support.arrays import AnyArray, is_traced
from .._support.jax_internals import can_call_python, count_devices
from .._support.text import warn
from .operations import Arrays, Axes, Operation, lane_count, lanes_first, lowered, on_floats
from .shard_map import marked, varying_axes

T = TypeVar("T")
# What is wrong with these NumPy arrays, or None. It must compare by value, as part of a program's key.
Examiner = Callable[..., str | None]

_MOST_WARNINGS = 8  # from one check in a compiled program, which may run for ever
_gives_nan = jax.make_user_context(False)


def as_nan() -> AbstractContextManager[Any]:
    """In code that is traced here, a bad value becomes NaN. To a solver that is only a failed trial."""
    return _gives_nan(True)


def is_in_solver() -> bool:
    return bool(_gives_nan.value)


class LaneError(ValueError):
    """Bad input in one lane of a `vmap`."""

    def __init__(self, lane: int, cause: str) -> None:
        super().__init__(lane, cause)
        self.lane, self.cause = lane, cause

    def __str__(self) -> str:
        return f"in lane {self.lane}: {self.cause}"


def _nan_if(flag: Array, values: Arrays) -> list[Array]:
    return [jnp.where(flag, jnp.asarray(np.nan, value.dtype), value) for value in values]


@dataclass(frozen=True)
class _Guard(Operation):
    """The operands are the values, a flag, and the evidence to examine if it is set, with lanes first."""

    examine: Examiner
    fatal: bool
    told: set[str] = field(default_factory=set, compare=False)

    def _report(self, may_raise: bool, suspect: Any, *evidence: Any) -> np.ndarray:
        """Raise or warn for the first suspect lane, and say whether the values must become NaN."""
        suspect, evidence = np.asarray(suspect), tuple(map(np.asarray, evidence))
        for lane in map(tuple, np.argwhere(suspect)):
            if message := self.examine(*(part[lane] for part in evidence)):
                if self.fatal and may_raise:
                    raise LaneError(int(lane[0]), message) if lane else ValueError(message)
                if message not in self.told and len(self.told) < _MOST_WARNINGS:
                    self.told.add(message)
                    warn(f"{message} The result is NaN." if self.fatal else message)
                return np.array(self.fatal)
        return np.array(False)

    def run(self, operands: Arrays) -> Arrays:
        self._report(True, *operands[self.count :])
        return operands[: self.count]

    def lower(self, context: Any, operands: Sequence[Any]) -> Sequence[Any]:
        # If one device raised, the others would wait for it until the process was aborted.
        report = partial(self._report, count_devices(context) == 1)

        def checked(operands: Arrays) -> Arrays:
            plain = marked(list(operands), frozenset())
            values, (suspect, *evidence) = plain[: self.count], plain[self.count :]
            failed = jnp.any(suspect) & self.fatal
            if can_call_python(context):
                failed = jax.lax.cond(
                    jnp.any(suspect),
                    lambda: jax.pure_callback(report, np.array(False), suspect, *evidence),
                    lambda: jnp.array(False),
                )
            pairs = zip(_nan_if(failed, values), operands, strict=False)
            return [marked(new, varying_axes(old)) for new, old in pairs]

        return lowered(checked, context, operands)

    def batch(self, operands: Arrays, axes: Axes) -> tuple[Arrays, Axes]:
        rest, own = operands[self.count :], axes[self.count :]
        if any(axis is not None for axis in own):
            rest = [
                lanes_first(x, axis, lane_count(operands, axes)) for x, axis in zip(rest, own, strict=True)
            ]
        return self(*operands[: self.count], *rest), axes[: self.count]


def guard(value: T, suspect: AnyArray, examine: Examiner, *evidence: AnyArray, fatal: bool = True) -> T:
    """Where `suspect` holds, raise or warn with what `examine(*evidence)` says.

    A traced check runs only if the floating-point arrays that come back are used in place of `value`.
    """
    if is_traced(evidence):
        evidence = jax.lax.stop_gradient(tuple(map(jnp.asarray, evidence)))
    if not is_traced(suspect):
        if suspect and (message := examine(*map(np.asarray, evidence))):
            if fatal:
                raise ValueError(message)
            warn(message)
        return value
    if fatal and _gives_nan.value:
        return on_floats(lambda arrays: _nan_if(suspect, arrays), value)
    return on_floats(lambda arrays: _Guard(len(arrays), examine, fatal)(*arrays, suspect, *evidence), value)


@dataclass(frozen=True)
class _Message:
    text: str

    def __call__(self) -> str:
        return self.text


def check_warnings(value: T, warnings: dict[str, AnyArray] | None) -> T:
    """`value`, with each of these messages that holds in any lane."""
    for message, holds in (warnings or {}).items():
        value = guard(value, holds.any(), _Message(message), fatal=False)
    return value


@contextmanager
def as_solver() -> Iterator[None]:
    """The one context for tracing a solver. Bad values become NaN, and products keep their digits.

    JAX traces a jitted function again in each new context, which for an engine takes tenths of a second. It
    counts a mesh that is unset and one that is empty as two, so the mesh is set too.
    """
    mesh = jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())
    with as_nan(), jax.default_matmul_precision("highest"), mesh:
        yield
