"""Keeping a run's work when its compiled code raises, as it does if a function that Python calls fails."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import numpy as np

from ..._model.time_dependence.host_calls import shortened
from ..result import Result

T = TypeVar("T", bound=tuple[Any, ...])

# JAX raises the second in place of the first once a program has had some good calls.
RUN_TIME_ERRORS = (jax.errors.JaxRuntimeError, ValueError)


def until_failure(advance: Callable[[np.int32], T], turns: int) -> tuple[T, Exception | None]:
    """Run `advance(turns)`. If that raises, bisect for the most turns that do not, and give the error."""

    def attempt(count: int) -> Any:
        outputs = advance(np.int32(count))
        jax.block_until_ready(outputs[-1])  # an error shows in every output
        return outputs

    try:
        return attempt(turns), None
    except RUN_TIME_ERRORS as error:
        failure = shortened(error)
    good, bad = 0, turns
    while bad - good > 1:
        middle = (good + bad) // 2
        try:
            attempt(middle)
            good = middle
        except RUN_TIME_ERRORS:
            bad = middle
    return attempt(good), failure


def raise_with_result(failure: Exception, result: Result | None) -> NoReturn:
    """Raise the error, with the best point as its `result`. There is none if the guess itself fails."""
    failure.result = result  # pyright: ignore[reportAttributeAccessIssue]
    if result is not None:
        failure.add_note("This error's `result` is the best point so far.")
    raise failure from None
