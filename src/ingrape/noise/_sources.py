"""Sources of classical noise, each of which adds β(t)·operator to the Hamiltonian."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._model.inputs import ArrayInput, as_count, as_nonnegative, require
from .._model.operators.hermitian import as_hermitian
from .._model.operators.stacks import stored
from .._model.operators.tensor_dims import TensorDims, common_dims
from .._model.systems.system import AbstractSystem
from .._support.arrays import AnyArray, is_traced, module_of, safe_root, to_device
from .._support.module import Module
from .._support.recording import self_contained
from .._support.text import counted
from .._support.wrong_arguments import wrong_kind


class Source(Module):
    """β is a sum of lines, Σ_w a_w·cos ω_w·t + b_w·sin ω_w·t, whose amplitudes are independent and normal."""

    operator: Complex[Array, "N N"]
    drive: int | None = eqx.field(static=True)
    _dims: TensorDims = eqx.field(static=True)

    def _couple(self, operator: ArrayInput, drive: int | None) -> None:
        self._dims, self.operator = common_dims(operator=operator), stored(as_hermitian(operator, "operator"))
        self.drive = None if drive is None else as_count(drive, "drive", least=0)

    @abstractmethod
    def _frequencies(self) -> Float[Array, " W"]:
        """Those of the lines."""

    @abstractmethod
    def _variances(self) -> Float[Array, " W"]:
        """Those of each line's amplitudes."""

    def _deviations(self) -> Float[Array, " W"]:
        return safe_root(jnp.asarray(self._variances()))


@self_contained
class Static(Source):
    """Noise that is constant within a shot, and normal from one shot to the next.

    Args:
        operator: B, Hermitian, (N, N). The Hamiltonian gains β·B.
        sigma: The standard deviation of β, a number.
        drive: With the number k of a drive, from 0, the Hamiltonian gains β·u_k(t)·B. Give that drive's own
            operator for a relative error in its amplitude.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> detuning = ig.noise.Static(np.diag([0.5, -0.5]), 0.01)
        >>> plus, noise = np.sqrt([0.5, 0.5]), ig.penalties.Noise(1, [detuning])
        >>> ramsey = ig.Problem(ig.Qubit(0.0, 0.5, 0.0), plus, ig.Infidelity(plus), penalties=[noise])
        >>> print(f"{ramsey.terms(ig.Pulse(u=[0], n=[0], dt=10.0))['noise']:.4f}")  # (σT/2)²
        0.0025
    """

    sigma: Float[Array, ""]

    def __init__(self, operator: ArrayInput, sigma: ArrayInput, *, drive: int | None = None) -> None:
        self._couple(operator, drive)
        self.sigma = to_device(as_nonnegative(sigma, "sigma", ndim=0))

    def _frequencies(self) -> Any:
        return np.zeros(1, self.sigma.dtype)

    def _variances(self) -> Float[Array, " 1"]:
        return module_of(self.sigma).asarray(self.sigma)[None] ** 2


def _as_frequencies(frequencies: ArrayInput) -> AnyArray:
    values = as_nonnegative(frequencies, "frequencies", ndim=1)
    if len(values) < 2:
        raise ValueError(
            f"`frequencies` must have at least 2 entries for the trapezoidal rule, but has {len(values)}. "
            "For noise at ω = 0 alone, use Static."
        )
    falls = module_of(values).diff(values, prepend=values[:1]) < 0
    values = require(values, falls, "`frequencies` must be sorted, from the lowest up", values)
    return require(values, values[-1] <= values[0], "`frequencies` must not all be the same", values[0])


def _as_density(density: ArrayInput | Callable[[Any], Any], frequencies: AnyArray) -> AnyArray:
    with np.errstate(divide="ignore", invalid="ignore"):
        given: Any = density(frequencies) if callable(density) and not hasattr(density, "shape") else density
    first = next(iter(given), 0) if isinstance(given, list | tuple) or getattr(given, "ndim", 0) else 0
    if not is_traced((first, frequencies)) and frequencies[0] == 0 and np.array_equal(first, np.inf):
        raise ValueError(
            "`density` is infinite at ω = 0, as 1/f noise is. Begin the frequencies at a low cutoff, such as "
            "2π over the time between calibrations."
        )
    values = as_nonnegative(given, "density")
    if values.shape not in ((), frequencies.shape):
        raise ValueError(
            f"`density` must have one value for each of the {len(frequencies)} frequencies, but has shape "
            f"{values.shape}."
        )
    return module_of(values).broadcast_to(values, frequencies.shape)


def trapezoid_weights(frequencies: Float[Array, " W"]) -> Float[Array, " W"]:
    xp = module_of(frequencies)
    ends = xp.pad(xp.asarray(frequencies), 1, "edge")
    return (ends[2:] - ends[:-2]) / 2


@self_contained
class Spectrum(Source):
    """Stationary normal noise with a given power spectral density.

    S is two-sided and in angular frequency, S(ω) = ∫⟨β(t)β(0)⟩·exp(−iωt) dt, so that

        ⟨β²⟩ = (1/π) ∫ S(ω) dω,   by the trapezoidal rule on `frequencies`

    The manual's page "Noise" gives the factors to the one-sided spectra in hertz that instruments show.

    Args:
        operator: B, Hermitian, (N, N). The Hamiltonian gains β(t)·B.
        frequencies: Angular, (W,), sorted, none negative. There is no noise outside them.
        density: S at each of them, (W,), none negative; or one number for all, or a function of them.
        drive: With the number k of a drive, from 0, the Hamiltonian gains β(t)·u_k(t)·B. Give that drive's
            own operator for relative noise in its amplitude.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> omega = np.geomspace(1e-3, 10, 200)
        >>> flux = ig.noise.Spectrum(np.diag([0, 1]), omega, 1e-4 / omega)
        >>> flux.density.shape
        (200,)
    """

    frequencies: Float[Array, " W"]
    density: Float[Array, " W"]

    def __init__(
        self,
        operator: ArrayInput,
        frequencies: ArrayInput,
        density: ArrayInput | Callable[[Any], Any],
        *,
        drive: int | None = None,
    ) -> None:
        self._couple(operator, drive)
        frequencies = _as_frequencies(frequencies)
        self.frequencies, self.density = to_device(frequencies), to_device(_as_density(density, frequencies))

    def _frequencies(self) -> Float[Array, " W"]:
        return self.frequencies

    def _variances(self) -> Float[Array, " W"]:
        kind = np.result_type(self.density.dtype, self.frequencies.dtype)
        density = module_of(self.density).asarray(self.density, kind)
        return trapezoid_weights(self.frequencies).astype(kind) * density / np.pi


def as_sources(sources: Any) -> tuple[Source, ...]:
    if not isinstance(sources, list | tuple) or not all(isinstance(each, Source) for each in sources):
        cure = "Wrap one source in [ ]." if isinstance(sources, Source) else ""
        raise wrong_kind("sources", "be a list of noise.Static or noise.Spectrum", sources, cure)
    if not sources:
        raise ValueError("`sources` must hold at least one source of noise.")
    return tuple(sources)


def check_fit(sources: Sequence[Source], system: AbstractSystem, name: str = "sources[{}]") -> None:
    for index, source in enumerate(sources):
        if (size := source.operator.shape[-1]) != system.dimension:
            raise ValueError(
                f"the operator of `{name.format(index)}` has {size} levels, but the system has "
                f"{system.dimension}."
            )
        if source.drive is not None and source.drive >= system.num_drives:
            raise ValueError(
                f"`{name.format(index)}` has drive={source.drive}, but the system has "
                f"{counted(system.num_drives, 'drive')}, counted from 0."
            )
        common_dims(system=system._dims, **{name.format(index): source._dims})
