"""How a checkpoint recognises an optax transformation, whose first steps say little about its later ones."""

from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...._support.recording import Recording
from ...methods.method import Method
from ...methods.optax_method import OptaxMethod

# Change it whenever the same optimiser would get another digest, so that stored ones go by `steps`.
_SCHEME = "digest 1"
_COUNTS = np.r_[np.arange(2048), np.geomspace(2048, 2**31 - 2, 256)].astype(np.int32)


class OptimiserIdentity(NamedTuple):
    digest: str
    """A hash of every operation and number in an update. It is exact, but only for these `versions`."""
    versions: str
    steps: np.ndarray
    """The length of a step at many values of the state's counters, which any version should reproduce."""
    operations: str
    """The digest without the floating-point `numbers`, which another machine may have rounded differently."""
    numbers: np.ndarray
    """Those numbers, above the amounts by which they may differ."""

    def entries(self) -> dict[str, Any]:
        return {f"optimiser/{name}": value for name, value in self._asdict().items()}

    def matches(self, stored: dict[str, np.ndarray]) -> bool:
        if str(stored["optimiser/versions"]) != self.versions:
            return np.allclose(stored["optimiser/steps"], self.steps, 1e-4, 0, equal_nan=True)
        if str(stored["optimiser/digest"]) == self.digest:
            return True
        is_alike = str(stored.get("optimiser/operations")) == self.operations
        return is_alike and np.allclose(
            stored["optimiser/numbers"][0], self.numbers[0], 0, self.numbers[1], True
        )


def _with_rounding(numbers: list[Any]) -> np.ndarray:
    parts = [np.zeros((2, 0))]
    for number in numbers:
        values = np.ravel(number).astype(float)
        parts.append(np.stack([values, 8 * float(jnp.finfo(number.dtype).eps) * np.nan_to_num(abs(values))]))
    return np.concatenate(parts, 1)


def identity_of(method: Method | None) -> OptimiserIdentity | None:
    """None for the library's own methods, whose few settings are in the signature."""
    if not isinstance(method, OptaxMethod):
        return None
    trial = method.bound.trial

    def step(count: jax.Array) -> jax.Array:
        parameters = [
            jnp.asarray(1.5 + np.sin(np.arange(like.size) ** 2), like.dtype).reshape(like.shape)
            for like in method.bound.parameters
        ]
        return sum(jnp.abs(update).sum().astype(float) for update in trial(parameters, count)[0])  # pyright: ignore[reportReturnType]

    versions = ", ".join([_SCHEME, *(f"{name} {version(name)}" for name in ("jax", "optax", "equinox"))])
    rounded = [number for number in trial.numbers if jnp.issubdtype(number.dtype, jnp.floating)]
    exact = [number for number in trial.numbers if not jnp.issubdtype(number.dtype, jnp.floating)]
    return OptimiserIdentity(
        trial.digest(),
        versions,
        np.asarray(jax.lax.map(step, _COUNTS)),
        Recording(exact, trial.operations).digest(),
        _with_rounding(rounded),
    )
