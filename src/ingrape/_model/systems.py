"""Open quantum systems: the general one, the paper's qubit and the paper's N levels."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._support.module import Module
from .._support.text import counted, number
from .inputs import (
    ArrayInput,
    Unchecked,
    as_complex,
    as_count,
    as_hermitian,
    as_nonnegative,
    as_operator,
    as_real,
    is_traced,
    module_of,
)
from .lindbladian import Bands, Lindbladian, find_bands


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

    @abstractmethod
    def _lindbladian(self, dtype: np.dtype) -> Lindbladian:
        """The generator in the real precision `dtype`."""

    def _bands(self) -> Bands | None:
        """The operators' structure, read from their present values; None if they are traced."""
        return None

    def _certified(self) -> Self:
        """A copy whose structure stays known under `jit`, so that no general fallback is compiled."""
        if (bands := self._bands()) is None:
            return self
        certified = copy.copy(self)
        object.__setattr__(certified, "_built_bands", bands._replace(certain=True))
        return certified

    def _strengths(self, dtype: np.dtype) -> Float[Array, " 1+K+B"]:
        """The rate at which the drift, and one unit of each control, can change a state."""
        return self._lindbladian(dtype).norms()

    def __repr__(self) -> str:
        sizes = (self.dimension, "level"), (self.num_drives, "drive"), (self.num_baths, "controlled bath")
        return f"{type(self).__name__}({', '.join(counted(*size) for size in sizes)})"


def check_system(system: Any) -> AbstractSystem:
    if not isinstance(system, AbstractSystem):
        raise TypeError(f"`system` must be a System, Qubit or NLevel, but got {type(system).__name__}.")
    return system


def _operator_list(
    values: Any, name: str, dimension: int, convert: Callable[..., Unchecked]
) -> list[Unchecked]:
    stacked = getattr(values, "ndim", None) == 3
    if not stacked and not isinstance(values, list | tuple):
        raise TypeError(
            f"`{name}` must be a list of operators, but got {type(values).__name__}; wrap one in [ ]."
        )
    return [convert(values[index], f"{name}[{index}]", dimension) for index in range(len(values))]


def _stack(operators: list[Unchecked], dimension: int) -> Complex[Array, "_ N N"]:
    if not operators:
        return jnp.asarray(np.zeros((0, dimension, dimension), complex))
    if is_traced(operators):
        return jnp.stack([as_complex(operator).astype(complex) for operator in operators])
    return as_complex(np.stack(operators))


def _complex_type(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, np.complex64)


class System(AbstractSystem):
    """Any Lindblad system with K coherent and B incoherent controls.

    Args:
        hamiltonian: H₀, of shape (N, N).
        drives: The Hermitian operators V_k that u_k multiplies.
        jumps: Fixed jump operators, each with the root of its rate folded in.
        baths: One list of jump operators for each incoherent control n_b.
    """

    hamiltonian: Complex[Array, "N N"]
    drives: Complex[Array, "K N N"]
    jumps: Complex[Array, "J N N"]
    baths: tuple[Complex[Array, "_ N N"], ...]
    _built_bands: Bands | None = eqx.field(static=True)

    def __init__(
        self,
        hamiltonian: ArrayInput,
        drives: Sequence[ArrayInput] | ArrayInput = (),
        jumps: Sequence[ArrayInput] | ArrayInput = (),
        baths: Sequence[Sequence[ArrayInput]] | ArrayInput = (),
    ) -> None:
        hamiltonian = as_hermitian(hamiltonian, "hamiltonian")
        size = len(hamiltonian)
        drives = _operator_list(drives, "drives", size, as_hermitian)
        jumps = _operator_list(jumps, "jumps", size, as_operator)
        if not isinstance(baths, list | tuple) and getattr(baths, "ndim", None) != 4:
            raise TypeError(f"`baths` must be a list of lists of operators, but got {type(baths).__name__}.")
        baths = [
            _operator_list(bath, f"baths[{index}]", size, as_operator) for index, bath in enumerate(baths)
        ]
        self.hamiltonian = as_complex(hamiltonian)
        self.drives, self.jumps = _stack(drives, size), _stack(jumps, size)
        self.baths = tuple(_stack(bath, size) for bath in baths)
        self._built_bands = find_bands(
            [hamiltonian, *drives], [*jumps, *(jump for bath in baths for jump in bath)]
        )

    @property
    def dimension(self) -> int:
        return self.hamiltonian.shape[-1]

    @property
    def num_drives(self) -> int:
        return self.drives.shape[-3]

    @property
    def num_baths(self) -> int:
        return len(self.baths)

    def _bands(self) -> Bands | None:
        if is_traced(self):
            return None
        jumps = [jump for stack in (self.jumps, *self.baths) for jump in np.asarray(stack)]
        return find_bands([self.hamiltonian, *np.asarray(self.drives)], jumps)

    def _lindbladian(self, dtype: np.dtype) -> Lindbladian:
        first_bath = 1 + self.num_drives
        owners = [0] * len(self.jumps) + [
            first_bath + b for b, bath in enumerate(self.baths) for _ in range(len(bath))
        ]
        complex_type = _complex_type(dtype)
        return Lindbladian(
            jnp.concatenate([stack.astype(complex_type) for stack in (self.hamiltonian[None], self.drives)]),
            jnp.concatenate([stack.astype(complex_type) for stack in (self.jumps, *self.baths)]),
            None,
            tuple(owners),
            first_bath + self.num_baths,
            self._built_bands,
        )


class LevelSystem(AbstractSystem):
    """Energy levels, joined in pairs by emission at the rate 2A(n + 1) and absorption at the rate 2An."""

    energies: eqx.AbstractVar[Float[Array, " N"]]
    einstein: eqx.AbstractVar[Float[Array, " B"]]
    pairs: eqx.AbstractVar[tuple[tuple[int, int], ...]]
    _built_bands: eqx.AbstractVar[Bands | None]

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

    def _pair_indices(self) -> np.ndarray:
        return np.array(self.pairs, int).reshape(-1, 2).T

    def _on_pairs(self, values: Float[Array, " B"]) -> Float[Array, "B N N"]:
        blank = jnp.zeros((self.num_baths, self.dimension, self.dimension), values.dtype)
        return blank.at[np.arange(self.num_baths), *self._pair_indices()].set(values)

    def _lindbladian(self, dtype: np.dtype) -> Lindbladian:
        # Rates, not their roots: the derivative then exists at A = 0.
        emission = self._on_pairs(2 * self.einstein.astype(dtype))
        stacks = self.hamiltonian[None], self.drives
        hamiltonians = jnp.concatenate([stack.astype(_complex_type(dtype)) for stack in stacks])
        transitions = jnp.concatenate([emission.sum(0, keepdims=True), emission + emission.mT])
        num_weights = 1 + self.num_drives + self.num_baths
        return Lindbladian(hamiltonians, hamiltonians[:0], transitions, (), num_weights, self._built_bands)


def frequencies_of(system: Any) -> Float[Array, " B"]:
    """|ω_ij| for each incoherent control."""
    if not isinstance(system, LevelSystem):
        raise TypeError(
            f"`system` must be a Qubit or NLevel, which have transition frequencies, but got {system!r:.60}."
        )
    return jnp.abs(system.transition_frequencies)


class Qubit(LevelSystem):
    """The paper's qubit: H = ω|1⟩⟨1| + μuσx, with decay at the rate γ(n + 1) and excitation at γn."""

    omega: Float[Array, ""]
    mu: Float[Array, ""]
    gamma: Float[Array, ""]

    dimension = 2
    num_drives = 1
    pairs = ((0, 1),)
    _built_bands = None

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

    def _strengths(self, dtype: np.dtype) -> Float[Array, "3"]:
        omega, mu, gamma = (jnp.abs(value).astype(dtype) for value in (self.omega, self.mu, self.gamma))
        return jnp.stack([omega + 2 * gamma, 2 * mu, 2 * gamma])

    def __repr__(self) -> str:
        return f"Qubit(omega={number(self.omega)}, mu={number(self.mu)}, gamma={number(self.gamma)})"


class NLevel(LevelSystem):
    """The paper's N-level system.

    Args:
        energies: The N eigenvalues of H₀.
        drives: The Hermitian operators V_k that u_k multiplies.
        einstein: `{(i, j): A_ij}` with i < j. Each pair has one incoherent control, in sorted order, and
            the dissipator 2A_ij((n + 1) D[|i⟩⟨j|] + n D[|j⟩⟨i|]). At N = 2 this is `Qubit` with γ = 2A₀₁.
    """

    energies: Float[Array, " N"]
    drives: Complex[Array, "K N N"]
    einstein: Float[Array, " B"]
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    _built_bands: Bands | None = eqx.field(static=True)

    def __init__(
        self,
        energies: ArrayInput,
        drives: Sequence[ArrayInput] | ArrayInput,
        einstein: Mapping[tuple[int, int], ArrayInput],
    ) -> None:
        energies = as_real(energies, "energies", ndim=1)
        size = as_count(len(energies), "len(energies)")
        drives = _operator_list(drives, "drives", size, as_hermitian)
        if not isinstance(einstein, Mapping):
            raise TypeError(f"`einstein` must be a dict {{(i, j): A_ij}}, but got {type(einstein).__name__}.")
        for pair in einstein:
            integers = isinstance(pair, tuple) and all(isinstance(level, int | np.integer) for level in pair)
            if not (integers and len(pair) == 2 and 0 <= pair[0] < pair[1] < size):
                raise ValueError(f"`einstein` needs keys (i, j) with 0 ≤ i < j < {size}, but got {pair!r}.")
        self.pairs = tuple(sorted((int(i), int(j)) for i, j in einstein))
        rates = [as_nonnegative(einstein[pair], f"einstein[{pair}]", ndim=0) for pair in self.pairs]
        self.energies, self.drives = jnp.asarray(energies), _stack(drives, size)
        self.einstein = jnp.asarray(module_of(rates).asarray(rates))
        self._built_bands = find_bands([np.eye(size), *drives], [])

    @property
    def dimension(self) -> int:
        return self.energies.shape[-1]

    @property
    def num_drives(self) -> int:
        return self.drives.shape[-3]

    def _bands(self) -> Bands | None:
        if is_traced(self.drives):
            return None
        return find_bands([np.eye(self.dimension), *np.asarray(self.drives)], [])
