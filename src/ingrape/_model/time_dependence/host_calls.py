"""Calling a function of time that JAX cannot trace, from compiled code, and saying so when it fails."""

import logging
import re
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from ..._support.arrays import AnyArray, complex_type, is_traced
from ..._support.fingerprint import ByIdentity
from ..._support.jax_internals import CALLBACK_LOGGER
from ..._support.recording import self_contained

# Five-point differences for the slope, at steps of this share of Δt.
_STENCIL, _STEP = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}, 1e-3


class CoefficientError(ValueError):
    """A known term's function has raised."""


class CompiledCoefficientError(jax.errors.JaxRuntimeError, ValueError):
    """The same from compiled code, whose errors JAX raises as either of these types."""


def shortened(error: Exception) -> Exception:
    """The error without the traceback that compiled code adds to it, if a `CoefficientError` caused it."""
    found = re.findall(rf"{CoefficientError.__name__}: (.+)", str(error))
    return CompiledCoefficientError(found[-1]) if found else error


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """JAX logs the whole traceback of a failed call, besides raising it."""
    return not (record.exc_info and isinstance(record.exc_info[1], CoefficientError))


logging.getLogger(CALLBACK_LOGGER).addFilter(_is_worth_logging)


# Compiled code is given a function's key as data, so that the same code serves another function.
_functions: WeakValueDictionary[int, ByIdentity] = WeakValueDictionary()
Key = UInt32[AnyArray, "*lanes 2"]


@self_contained
@dataclass(frozen=True)
class Caller:
    """Calls a function from compiled code, which is kept for as long as two of these are equal."""

    function: ByIdentity | None
    """None if each call brings its function's key."""
    name: str
    gives_slope: bool = False
    fails_as_nan: bool = False
    kept: ByIdentity | None = field(default=None, compare=False)
    """The function whose key was given out, which stays valid for as long as this lives."""

    def by_key(self) -> tuple["Caller", Key]:
        """A caller that equals that of any other function, and the key that makes it call this one."""
        assert self.function is not None
        _functions[id(self.function)] = self.function
        key = np.array([id(self.function)], np.uint64).view(np.uint32)
        return replace(self, function=None, kept=self.function), key

    def _value(self, function: ByIdentity, t: float) -> complex:
        try:
            return complex(function.value(t))
        except (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError):
            raise
        except Exception as error:
            if self.fails_as_nan:
                return np.nan
            cause = " ".join(str(error).split())
            raise CoefficientError(
                f"the coefficient of `{self.name}` fails at t = {t:.6g}, with {type(error).__name__}: "
                f"{cause:.120}"
            ) from error

    def _values(self, times: np.ndarray, key: Key | None) -> np.ndarray:
        keys = [0] if key is None else np.array(key).view(np.uint64).ravel().tolist()
        lanes = zip(
            (self.function or _functions[each] for each in keys), times.reshape(len(keys), -1), strict=True
        )
        return np.array([[self._value(f, t) for t in own.tolist()] for f, own in lanes]).reshape(times.shape)

    def __call__(self, times: Any, dt: Any, key: Key | None) -> np.ndarray:
        kind, times = complex_type(times.dtype), np.asarray(times, float)
        if not self.gives_slope:
            return self._values(times, key).astype(kind)
        step = _STEP * np.asarray(dt, float)[..., None]
        change = sum(weight * self._values(times + k * step, key) for k, weight in _STENCIL.items())
        return (change / np.where(step > 0, step, 1)).astype(kind)

    def call(self, times: Array, dt: Array, key: Key | None) -> Array:
        if not is_traced((times, dt, key)):
            return jnp.asarray(self(times, dt, key))
        shape = jax.ShapeDtypeStruct(times.shape, complex_type(times.dtype))
        return jax.pure_callback(self, shape, times, dt, key, vmap_method="broadcast_all")


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def on_host(caller: Caller, times: Array, dt: Array, key: Key | None) -> Array:
    """The function's values, which have a derivative in the times."""
    return caller.call(times, dt, key)


@on_host.defjvp
def _on_host_jvp(
    caller: Caller, primals: tuple[Array, Array, Any], tangents: tuple[Array, Array, Any]
) -> Any:
    slopes = replace(caller, gives_slope=True).call(*primals)
    return on_host(caller, *primals), slopes * tangents[0].astype(slopes.dtype)
