"""The paper's systems: energy levels joined in pairs by a bath."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._support.arrays import AnyArray, as_complex, complex_type, module_of, to_device
from ..._support.recording import self_contained
from ..._support.text import number
from ..._support.wrong_arguments import kind_of, wrong_kind
from ..inputs import ArrayInput, as_count, as_nonnegative, as_operators, as_real, require
from ..operators.compact import LARGEST_ALWAYS_DENSE, in_full
from ..operators.hermitian import as_hermitian, check_hermitian
from ..operators.sparse import Pattern, Sparse
from ..operators.stacks import stack_operators
from ..operators.tensor_dims import TensorDims, common_dims
from ..time_dependence.list_form import constant
from .lindbladian import Lindbladian, centred_hamiltonians
from .strengths import Factor, operator_strengths
from .system import AbstractSystem

T = TypeVar("T")


def _check_rates(value: T, rates: AnyArray, name: str) -> T:
    rates = module_of(rates).asarray(rates)
    return require(value, rates < 0, f"`{name}` must not be negative", rates)


def _zeros_like(rates: Array) -> Array:
    """Zeros that are concrete even under `jit`, so that the system is known to be closed."""
    return to_device(np.zeros(rates.shape, rates.dtype))


class LevelSystem(AbstractSystem):
    """Energy levels, joined in pairs by emission at the rate 2A(n + 1) and absorption at the rate 2An."""

    energies: eqx.AbstractVar[Float[Array, " N"]]
    einstein: eqx.AbstractVar[Float[Array, " B"]]
    pairs: eqx.AbstractVar[tuple[tuple[int, int], ...]]

    _known_terms = _sinks = None

    @property
    def num_baths(self) -> int:
        return len(self.pairs)

    @property
    def transition_frequencies(self) -> Float[Array, " B"]:
        """E_j − E_i for the pair (i, j) of each incoherent control."""
        lower, upper = self._pair_indices()
        return self.energies[upper] - self.energies[lower]

    @property
    def hamiltonian(self) -> Complex[Array, "N N"]:
        return as_complex(jnp.diag(self.energies))

    @property
    def jumps(self) -> Complex[Array, "B N N"]:
        return as_complex(self._on_pairs(jnp.sqrt(2 * self.einstein)))

    @property
    def baths(self) -> tuple[Complex[Array, "2 N N"], ...]:
        return tuple(jnp.stack([jump, jump.T]) for jump in self.jumps)

    def _strengths(self, start: Factor) -> Float[Array, " 1+K+B"]:
        (drift, drives), _ = operator_strengths(start, [*self._hamiltonians()], [])
        rates = 4 * self.einstein.astype(drift.dtype)
        return jnp.concatenate([drift + rates.max(initial=0), drives, rates])

    def _pair_indices(self) -> np.ndarray:
        return np.array(self.pairs, int).reshape(-1, 2).T

    def _on_pairs(self, values: Float[Array, " B"]) -> Float[Array, "B N N"]:
        blank = jnp.zeros((self.num_baths, self.dimension, self.dimension), values.dtype)
        return blank.at[np.arange(self.num_baths), *self._pair_indices()].set(values)

    def _lindbladian(self, dtype: np.dtype) -> Lindbladian:
        # Rates, not their roots: the derivative then exists at A = 0.
        emission = self._on_pairs(2 * self.einstein.astype(dtype))
        hamiltonians = centred_hamiltonians(self.hamiltonian, in_full(self.drives), complex_type(dtype))
        transitions = jnp.concatenate([emission.sum(0, keepdims=True), emission + emission.mT])
        num_weights = 1 + self.num_drives + self.num_baths
        return Lindbladian(hamiltonians, hamiltonians[:0], transitions, (), num_weights)


def frequencies_of(system: Any) -> Float[Array, " B"]:
    """|ω_ij| for each incoherent control."""
    if not isinstance(system, LevelSystem):
        raise wrong_kind("system", "be a Qubit or NLevel, which have transition frequencies", system)
    return jnp.abs(system.transition_frequencies)


@self_contained
class Qubit(LevelSystem):
    """The paper's qubit, with one drive and one incoherent control. Its evolution has a closed form.

        dρ/dt = −i[ω|1⟩⟨1| + μuσx, ρ] + γ(n + 1) D[|0⟩⟨1|]ρ + γn D[|1⟩⟨0|]ρ

    It has the attributes of an `NLevel`, besides its three arguments.

    Args:
        omega: The angular frequency ω, a number of either sign or 0.
        mu: The dipole moment μ, a number.
        gamma: The rate γ of spontaneous decay, a number that is not negative.

    Examples:
        >>> import ingrape as ig
        >>> qubit = ig.Qubit(omega=1.0, mu=0.1, gamma=0.01)
        >>> rest = ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)
        >>> print(f"{ig.evolve(qubit, rest, [0, 1])[1, 1].real:.4f}")  # exp(−γT)
        0.9512
    """

    omega: Float[Array, ""]
    mu: Float[Array, ""]
    gamma: Float[Array, ""]

    dimension = 2
    num_drives = 1
    pairs = ((0, 1),)

    def __init__(self, omega: ArrayInput, mu: ArrayInput, gamma: ArrayInput) -> None:
        self.omega = jnp.asarray(as_real(omega, "omega", ndim=0))
        self.mu = jnp.asarray(as_real(mu, "mu", ndim=0))
        self.gamma = jnp.asarray(as_nonnegative(gamma, "gamma", ndim=0))

    @property
    def energies(self) -> Float[Array, "2"]:
        return jnp.stack([jnp.zeros_like(self.omega), self.omega])

    @property
    def einstein(self) -> Float[Array, "1"]:
        return self.gamma[None] / 2

    @property
    def drives(self) -> Complex[Array, "1 2 2"]:
        return as_complex(self.mu * (1 - jnp.eye(2, dtype=self.mu.dtype))[None])

    def _check(self, value: T) -> T:
        return _check_rates(value, self.gamma, "gamma")

    def _closed(self) -> Self:
        return eqx.tree_at(lambda qubit: qubit.gamma, self, _zeros_like(self.gamma))

    def _frequencies(self) -> list[tuple[AnyArray, AnyArray]]:
        return [(abs(module_of(value).asarray(value))[None],) * 2 for value in (self.omega, self.mu)]

    def _strengths(self, start: Factor) -> Float[Array, "3"]:
        dtype = np.finfo(start.dtype).dtype
        omega, mu, gamma = (jnp.abs(value).astype(dtype) for value in (self.omega, self.mu, self.gamma))
        return jnp.stack([omega + 2 * gamma, 2 * mu, 2 * gamma])

    def __repr__(self) -> str:
        return f"Qubit(omega={number(self.omega)}, mu={number(self.mu)}, gamma={number(self.gamma)})"


@self_contained
class NLevel(LevelSystem):
    """The paper's N-level system, with one incoherent control for each of B pairs of levels.

        dρ/dt = −i[diag(E) + Σ_k u_k V_k, ρ] + Σ_{i<j} 2A_ij((n_ij + 1) D[|i⟩⟨j|] + n_ij D[|j⟩⟨i|])ρ

    At N = 2 this is `Qubit` with γ = 2A₀₁. It has the attributes of a `System`, and those below.

    Args:
        energies: The eigenvalues E of H₀, (N,).
        drives: The K Hermitian operators V_k that u_k multiplies, each (N, N).
        einstein: `{(i, j): A_ij}` with i < j. The columns of n follow these pairs in sorted order.

    Attributes:
        energies (Array): (N,).
        pairs (tuple): The B pairs (i, j), sorted.
        einstein (Array): Their coefficients, (B,).
        transition_frequencies (Array): Their E_j − E_i, (B,).

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> atom = ig.NLevel([0, 1, 2.5], [np.ones((3, 3))], {(1, 2): 0.2, (0, 1): 0.1})
        >>> print(atom.pairs, atom.transition_frequencies)
        ((0, 1), (1, 2)) [1.  1.5]
    """

    energies: Float[Array, " N"]
    drives: Complex[Array, "K N N"]
    einstein: Float[Array, " B"]
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    _own_dims: TensorDims = eqx.field(default=TensorDims(), kw_only=True, static=True)

    def __init__(
        self,
        energies: ArrayInput,
        drives: Sequence[ArrayInput] | ArrayInput,
        einstein: Mapping[tuple[int, int], ArrayInput],
    ) -> None:
        energies = as_real(energies, "energies", ndim=1)
        size = as_count(len(energies), "len(energies)")
        self._own_dims = common_dims(drives=drives)
        drives = as_operators(drives, "drives", size, constant(as_hermitian))
        if not isinstance(einstein, Mapping):
            raise wrong_kind("einstein", "be a dict {(i, j): A_ij}", einstein)
        for pair in einstein:
            integers = isinstance(pair, tuple) and all(isinstance(level, int | np.integer) for level in pair)
            if not (integers and len(pair) == 2 and 0 <= pair[0] < pair[1] < size):
                raise ValueError(
                    f"`einstein` needs keys (i, j) with 0 ≤ i < j < {size}, but got {kind_of(pair)}."
                )
        self.pairs = tuple(sorted((int(i), int(j)) for i, j in einstein))
        rates = [as_nonnegative(einstein[pair], f"einstein[{pair}]", ndim=0) for pair in self.pairs]
        self.energies, self.drives = jnp.asarray(energies), stack_operators(drives, size)
        self.einstein = to_device(module_of(rates).asarray(rates))

    @property
    def dimension(self) -> int:
        return self.energies.shape[-1]

    @property
    def num_drives(self) -> int:
        return self.drives.shape[-3]

    def _check(self, value: T) -> T:
        return check_hermitian(_check_rates(value, self.einstein, "einstein"), self.drives, "drives")

    def _hamiltonians(self) -> tuple[Any, Any]:
        size, energies = self.dimension, module_of(self.energies).asarray(self.energies)
        energies = energies.astype(complex_type(energies.dtype))
        if size <= LARGEST_ALWAYS_DENSE:
            return module_of(energies).diag(energies), self.drives
        return Sparse(energies, Pattern((size, size), np.arange(size) * (size + 1))), self.drives

    def _closed(self) -> Self:
        return eqx.tree_at(lambda system: system.einstein, self, _zeros_like(self.einstein))
