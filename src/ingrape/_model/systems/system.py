"""What every open quantum system has, and the general one."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._support.arrays import AnyArray, complex_type, to_device
from ..._support.module import Module, replaced
from ..._support.recording import self_contained
from ..._support.stacking import stack_alike
from ..._support.text import counted
from ..._support.wrong_arguments import wrong_kind
from ..inputs import ArrayInput, as_operator, as_operators
from ..operators.compact import in_full
from ..operators.hermitian import as_hermitian, check_hermitian
from ..operators.sparse import is_sparse
from ..operators.stacks import joined, stack_operators, stored, summed_squares
from ..operators.tensor_dims import TensorDims, common_dims
from ..pulses.pulse import Pulse
from ..time_dependence.list_form import constant, read_hamiltonian, read_jumps
from ..time_dependence.terms import KnownTerms
from .hamiltonians import stack_bounds
from .lindbladian import Lindbladian, centred_hamiltonians
from .strengths import Factor, operator_strengths

T = TypeVar("T")
_MOST_WITH_FULL_SINKS = 32  # levels, past which a full product L†L would slow each evolution of kets


class AbstractSystem(Module):
    """dρ/dt = −i[H₀ + Σ u_k V_k, ρ] + Σ D[J]ρ + Σ_b n_b Σ_{J ∈ baths[b]} D[J]ρ.

    Every system has the operators `hamiltonian`, `drives`, `jumps` and `baths`.
    """

    hamiltonian: eqx.AbstractVar[Complex[Array, "N N"]]
    drives: eqx.AbstractVar[Complex[Array, "K N N"]]
    jumps: eqx.AbstractVar[Complex[Array, "J N N"]]
    baths: eqx.AbstractVar[tuple[Complex[Array, "_ N N"], ...]]
    dimension: eqx.AbstractVar[int]
    num_drives: eqx.AbstractVar[int]
    num_baths: eqx.AbstractVar[int]

    _known_terms: eqx.AbstractVar[KnownTerms | None]
    _sinks: eqx.AbstractVar[Complex[Array, "S N N"] | None]

    @property
    def _dims(self) -> TensorDims:
        return getattr(self, "_own_dims", TensorDims())

    def _sampled(self, pulse: Pulse) -> tuple[Self, Pulse]:
        """The same evolution as a staircase, with any known terms as further drives and baths.

        Engines take only this.
        """
        return self, pulse._staircase()

    @abstractmethod
    def _lindbladian(self, dtype: np.dtype) -> Lindbladian:
        """The generator in the real precision `dtype`."""

    @abstractmethod
    def _check(self, value: T) -> T:
        """`value`, once the arrays have been checked. Training or `tree_at` may have changed them."""

    @abstractmethod
    def _closed(self) -> Self:
        """The same system with the same controls, and with nothing that dissipates."""

    def _without_jumps(self) -> Self:
        """The same, but with its sinks."""
        return self._closed()

    def _loss_rates(self) -> Any:
        """Γ = ΣL†L of the sinks, in full or sparse, as a stack of one. It is None if there are none."""
        return None if self._sinks is None else summed_squares(self._sinks)

    def _hamiltonians(self) -> tuple[Any, Any]:
        """H₀ and the stack of drives, each in full or sparse."""
        return self.hamiltonian, self.drives

    def _frequencies(self) -> list[tuple[AnyArray, AnyArray]]:
        """`frequency_bounds` of H₀, and then of the drives."""
        return list(map(stack_bounds, self._hamiltonians()))

    @abstractmethod
    def _strengths(self, start: Factor) -> Float[Array, " 1+K+B"]:
        """The rate at which the drift, and one unit of each control, can change states near `start`."""

    def __repr__(self) -> str:
        sizes = (self.dimension, "level"), (self.num_drives, "drive"), (self.num_baths, "controlled bath")
        sizes += () if self._sinks is None else ((self._sinks.shape[-3], "sink"),)
        sizes += () if self._known_terms is None else ((self._known_terms.count, "known term"),)
        return f"{type(self).__name__}({', '.join(counted(*size) for size in sizes)})"


def check_system(system: Any) -> AbstractSystem:
    if not isinstance(system, AbstractSystem):
        raise wrong_kind("system", "be a System, Qubit or NLevel", system)
    return system


def in_stacks(systems: Sequence[AbstractSystem]) -> list[AbstractSystem]:
    """Systems of one shape, stacked along a new first axis, so that an ensemble is checked in one go."""
    return [stack for _, stack in stack_alike(systems)]


def check_systems(value: T, systems: Sequence[AbstractSystem]) -> T:
    """`value`, once the systems' arrays have been checked."""
    try:
        for system in in_stacks(systems) if len(systems) > 1 else systems:
            value = system._check(value)
    except ValueError:
        for system in systems:  # whose own error has no axis of members in its index
            system._check(value)
        raise
    return value


@self_contained
class System(AbstractSystem):
    """Any Lindblad system of N levels, with K coherent and B incoherent controls.

    With ħ = 1 and `D[L]ρ = LρL† − ½{L†L, ρ}`, its state obeys

        dρ/dt = −i[H₀ + Σ_k u_k V_k, ρ] + Σ_j D[J_j]ρ + Σ_b n_b Σ_{L in bath b} D[L]ρ
                − ½ Σ_{L in sinks} {L†L, ρ}

    An operator may be a nested list, an array, a SciPy sparse matrix, a QuTiP `Qobj` or a dynamiqs `QArray`.
    Above 256 levels a sparse one stays sparse: its attribute reads like an array, but holds only its entries.
    Where operators and states have `dims`, their parts must be in the same order.

    H₀ and each jump may depend on time, in QuTiP's list form, as a `QobjEvo` or as a dynamiqs `TimeQArray`:
    `[H1, f]` is the known term f(t)·H1, which is never optimised. f is a function of one number t, which is
    sampled at the segments' midpoints unless `substeps` is given, or an array (M,) with a value for each
    segment. It may be complex if the Hamiltonian's sum is Hermitian. A warning says if the grid does not
    resolve it. A number in place of f is a constant coefficient. It may be traced, and the operators then
    still keep their bands.

    Args:
        hamiltonian: H₀, Hermitian, (N, N), or a sum `[H0, [H1, f], …]`.
        drives: The K Hermitian operators V_k that u_k multiplies, each (N, N).
        jumps: The fixed jump operators, each (N, N) with the root of its rate folded in, or `[J, f]`.
        baths: B lists of jump operators, one for each incoherent control n_b.
        sinks: Constant operators like jumps, whose population leaves the model for good. H becomes
            H − (i/2)·L†L and the trace falls. With no jumps or baths, kets stay kets.

    Attributes:
        hamiltonian (Array): The constant part, (N, N).
        drives (Array): (K, N, N).
        jumps (Array): The constant ones, (J, N, N).
        baths (tuple): One stack of operators for each incoherent control.
        sinks (Array): (S, N, N). Above 32 levels it holds only its entries.
        dimension (int): N.
        num_drives (int): K.
        num_baths (int): B.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> a = np.diag([1, 2**0.5], 1)
        >>> ig.System(np.diag([0, 1, 1.9]), drives=[a + a.T], jumps=[0.1 * a], baths=[[0.1 * a, 0.1 * a.T]])
        System(3 levels, 1 drive, 1 controlled bath)
    """

    hamiltonian: Complex[Array, "N N"]
    drives: Complex[Array, "K N N"]
    jumps: Complex[Array, "J N N"]
    baths: tuple[Complex[Array, "_ N N"], ...]
    _sinks: Complex[Array, "S N N"] | None = eqx.field(default=None, kw_only=True)
    _known_terms: KnownTerms | None = eqx.field(default=None, kw_only=True)
    _own_dims: TensorDims = eqx.field(default=TensorDims(), kw_only=True, static=True)

    def __init__(
        self,
        hamiltonian: ArrayInput,
        drives: Sequence[ArrayInput] | ArrayInput = (),
        jumps: Sequence[ArrayInput] | ArrayInput = (),
        baths: Sequence[Sequence[ArrayInput]] | ArrayInput = (),
        *,
        sinks: Sequence[ArrayInput] | ArrayInput = (),
    ) -> None:
        self._own_dims = common_dims(
            hamiltonian=hamiltonian, drives=drives, jumps=jumps, baths=baths, sinks=sinks
        )
        hamiltonian, terms = read_hamiltonian(hamiltonian)
        size = len(hamiltonian)
        drives = as_operators(drives, "drives", size, constant(as_hermitian))
        jumps, varying = read_jumps(jumps, size)
        if not isinstance(baths, list | tuple) and getattr(baths, "ndim", None) != 4:
            raise wrong_kind("baths", "be a list of lists of operators", baths)
        baths = [
            as_operators(bath, f"baths[{index}]", size, constant(as_operator))
            for index, bath in enumerate(baths)
        ]
        self.hamiltonian = stored(hamiltonian)
        self._known_terms = KnownTerms(terms, varying, drives, size) if terms or varying else None
        sparse = self._known_terms is not None and is_sparse(self._known_terms.drives)
        self.drives, self.jumps = stack_operators(drives, size, sparse), stack_operators(jumps, size)
        self.baths = tuple(stack_operators(bath, size) for bath in baths)
        if sinks := as_operators(sinks, "sinks", size, constant(as_operator)):
            self._sinks = stack_operators(sinks, size, sparse=size > _MOST_WITH_FULL_SINKS)

    @property
    def sinks(self) -> Complex[Array, "S N N"]:
        return self._no_operators() if self._sinks is None else self._sinks

    @property
    def dimension(self) -> int:
        return self.hamiltonian.shape[-1]

    @property
    def num_drives(self) -> int:
        return self.drives.shape[-3]

    @property
    def num_baths(self) -> int:
        return len(self.baths)

    def _check(self, value: T) -> T:
        return check_hermitian(check_hermitian(value, self.hamiltonian, "hamiltonian"), self.drives, "drives")

    def _no_operators(self) -> Complex[Array, "0 N N"]:
        return to_device(np.zeros((0, self.dimension, self.dimension), self.hamiltonian.dtype))

    def _closed(self) -> Self:
        return replaced(self._without_jumps(), _sinks=None)

    def _without_jumps(self) -> Self:
        none = self._no_operators()
        known = None if self._known_terms is None else self._known_terms.without_jumps()
        return replaced(self, jumps=none, baths=(none,) * self.num_baths, _known_terms=known)

    def _sampled(self, pulse: Pulse) -> tuple[Self, Pulse]:
        if (known := self._known_terms) is None:
            return self, pulse._staircase()
        drives, baths = joined(self.drives, known.drives), (*self.baths, *known.baths)
        widened = pulse._widened(*known.weights(pulse._sample_times(), pulse._segments))
        return replaced(self, drives=drives, baths=baths, _known_terms=None), widened._staircase()

    def _strengths(self, start: Factor) -> Float[Array, " 1+K+B"]:
        decays = [joined(self.jumps, self.sinks), *self.baths]
        (drift, drives), jumps = operator_strengths(start, [*self._hamiltonians()], decays)
        fixed, *baths = (jnp.sum(sizes**2, keepdims=True) for sizes in jumps)
        return jnp.concatenate([drift + fixed, drives, *baths])

    def _lindbladian(self, dtype: np.dtype) -> Lindbladian:
        first_bath = 1 + self.num_drives
        owners = [0] * len(self.jumps) + [
            first_bath + b for b, bath in enumerate(self.baths) for _ in range(len(bath))
        ]
        kind, losses = complex_type(dtype), self._loss_rates()
        return Lindbladian(
            centred_hamiltonians(in_full(self.hamiltonian), in_full(self.drives), kind),
            jnp.concatenate([in_full(stack).astype(kind) for stack in (self.jumps, *self.baths)]),
            None,
            tuple(owners),
            first_bath + self.num_baths,
            None if losses is None else in_full(losses)[0].astype(kind),
        )
