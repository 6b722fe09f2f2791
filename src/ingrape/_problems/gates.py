"""Gates: problems whose target is a whole map."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._batching.linalg import eigvalsh
from .._engines.choice import check_engine
from .._engines.engine import Engine, Stack, propagate
from .._model.coordinates import from_coordinates, identity_reflection, to_coordinates, traceless_coordinates
from .._model.inputs import ArrayInput, as_array, as_choice, as_levels, is_superoperator, require
from .._model.pulse import Pulse
from .._model.states import typing_tolerance
from .._model.structure import Structure, structure_of
from .._model.systems import AbstractSystem
from .._support.arrays import Unchecked, as_complex, dagger, is_traced
from .evolving import EvolutionProblem, Score
from .fidelity import fidelity, overlap
from .mixtures import Mixtures, pure_residuals, real_and_imaginary, squared, without_common_turn
from .penalty import Penalty, as_penalties

_MOST_WITH_IMAGES = 32  # levels of a gate, whose distance then has d⁴ residuals


def _as_unitary(matrix: Unchecked) -> Unchecked:
    """The nearest unitary, for entries typed as 0.7071."""
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    with jax.default_matmul_precision("highest"):
        excess = abs(dagger(matrix) @ matrix - identity)
        expected = "the gate `target` must be unitary: |U†U − 1| should be 0"
        matrix = require(matrix, excess > typing_tolerance(len(matrix)), expected, excess)
        if not is_traced(matrix):
            left, _, right = np.linalg.svd(matrix)
            return left @ right
        for _ in range(4):  # Newton and Schulz's iteration has derivatives where an SVD's would be 0/0
            matrix = matrix @ (3 * identity - dagger(matrix) @ matrix) / 2
    return matrix


def _as_channel(superoperator: Unchecked, size: int) -> Unchecked:
    tolerance = typing_tolerance(size**2)
    choi = superoperator.reshape((size,) * 4).transpose(3, 1, 2, 0).reshape(size**2, size**2)
    change = abs(superoperator[:: size + 1].sum(0) - np.eye(size, dtype=superoperator.dtype).ravel())
    defect = abs(choi - dagger(choi))
    lowest = (eigvalsh if is_traced(choi) else np.linalg.eigvalsh)(choi)[0]
    for bad, rule, got in (
        (change > tolerance, "preserves the trace: its change should be 0", change),
        (defect > tolerance, "preserves Hermiticity: the defect should be 0", defect),
        (lowest < -tolerance, "is completely positive: its Choi matrix has no negative eigenvalue", lowest),
    ):
        expected = f"the channel `target` must be a column-stacked superoperator that {rule}"
        superoperator = require(superoperator, bad, expected, got)
    return superoperator


class GateProblem(EvolutionProblem):
    """Realise a unitary or a channel on d of the system's levels.

    With S the pulse's superoperator restricted to those levels, F its process fidelity with the target,
    and s the mean population that stays in them, the loss is one of

        "infidelity":  1 − (d·F + s)/(d + 1), which is one minus the average gate fidelity
        "distance":    ‖S − S_target‖²/(2d²), in the Frobenius norm

    It is called like a `Problem`, and has its methods.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        target: A unitary (d, d), or a superoperator (d², d²) on column-stacked states.
        subspace: The d levels that the gate acts on, in the target's order. The default is all of them.
        measure: `"infidelity"` or `"distance"`.
        penalties: As for `Problem`. Running costs follow the fully mixed state of the subspace.
        engine: `"auto"`, or an engine's name (see `explain`). Forward mode (`jax.jvp`) needs `"expm"`.

    Examples:
        >>> import ingrape as ig
        >>> not_gate = ig.GateProblem(ig.Qubit(omega=0.0, mu=0.1, gamma=0.0), [[0, 1], [1, 0]])
        >>> rest = ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)
        >>> print(f"{not_gate(rest):.4f}")  # doing nothing has F = 0
        0.6667
    """

    system: AbstractSystem
    target: Complex[Array, "rows rows"]
    penalties: tuple[Penalty, ...]
    subspace: tuple[int, ...] = eqx.field(static=True)
    measure: str = eqx.field(static=True)
    engine: str = eqx.field(static=True)

    def __init__(
        self,
        system: AbstractSystem,
        target: ArrayInput,
        *,
        subspace: Sequence[int] | None = None,
        measure: str = "infidelity",
        penalties: Sequence[Any] = (),
        engine: str = "auto",
    ) -> None:
        self.system, self.engine = system, check_engine(engine, system)
        levels = system.dimension
        self.measure = as_choice(measure, "measure", ("infidelity", "distance"))
        self.subspace = as_levels(range(levels) if subspace is None else subspace, "subspace", levels)
        self.penalties = as_penalties(penalties, (1, levels, levels))
        size, matrix = len(self.subspace), as_array(target, "target", superoperator=True)
        if matrix.shape == (size, size) and not is_superoperator(target):
            self.target = as_complex(_as_unitary(matrix))
        elif matrix.shape == (size**2, size**2):
            self.target = as_complex(_as_channel(matrix, size))
        else:
            raise ValueError(
                f"`target` must be a unitary {(size, size)} or a superoperator {(size**2, size**2)} on the "
                f"{size} levels of the {'system' if subspace is None else 'subspace'}, "
                f"but {'is a superoperator of' if is_superoperator(target) else 'has'} shape {matrix.shape}."
            )

    @property
    def _is_unitary(self) -> bool:
        return len(self.target) == len(self.subspace)

    @property
    def _is_whole(self) -> bool:
        return len(self.subspace) == self.system.dimension

    def _num_states(self) -> int:
        """On the whole space, the identity adds only its trace to a unitary's fidelity."""
        known = (
            self._is_whole
            and self._is_unitary
            and self.measure == "infidelity"
            and not self._follows_states()
        )
        return max(1, len(self.subspace) ** 2 - known)

    def _basis(self) -> Complex[Array, "S d d"]:
        """Orthonormal Hermitian matrices, of which the first of all d² is 1/√d."""
        normal = identity_reflection(len(self.subspace))
        rows = np.outer(normal, normal) - np.eye(len(normal))
        return from_coordinates(jnp.asarray(rows[-self._num_states() :]))

    def _block(self) -> tuple[Any, ...]:
        return (slice(None), *np.ix_(self.subspace, self.subspace))

    def _initial_states(self) -> Stack:
        basis, levels = self._basis(), self.system.dimension
        return jnp.zeros((len(basis), levels, levels), basis.dtype).at[self._block()].set(basis)

    def _structure(self) -> Structure:
        return structure_of(self.system).with_kets(self._num_kets(), True)

    def _num_kets(self) -> int:
        return len(self.subspace)

    def _is_infidelity(self) -> bool:
        return self.measure == "infidelity" and self._is_unitary

    def _is_distance(self) -> bool:
        return self.measure == "distance"

    def _num_followed(self) -> int:
        return 1

    def _initial_kets(self) -> Complex[Array, "d N"]:
        return jax.nn.one_hot(np.array(self.subspace), self.system.dimension, dtype=self.target.dtype)

    def _mixtures(self, edges: Complex[Array, "M+1 d N"]) -> Mixtures:
        return Mixtures(edges[:, None] / len(self.subspace) ** 0.5)

    def _carry(self, engine: Engine, pulse: Pulse) -> tuple[Stack, Complex[Array, "M+1 1 N N"] | None]:
        """Running costs follow only the first state, so the others' trajectories are not kept."""
        initial = self._initial_states()
        if not self._follows_states():
            return propagate(engine, self.system, pulse, initial), None
        edges = propagate(engine, self.system, pulse, initial[:1], True)
        others = [propagate(engine, self.system, pulse, initial[1:])] if len(initial) > 1 else []
        return jnp.concatenate([edges[-1], *others]), edges / len(self.subspace) ** 0.5

    def _score_kets(self, finals: Complex[Array, "d N"]) -> Score:
        size, gate = len(self.subspace), finals[:, np.array(self.subspace)].T
        if not self._is_unitary or (self.measure == "distance" and size <= _MOST_WITH_IMAGES):
            basis = self._basis().astype(gate.dtype)
            return self._score_images(
                jnp.einsum("ij,sjk,lk->sil", gate, basis, gate.conj(), precision="highest")
            )
        achieved, wanted = gate.ravel() / size**0.5, self.target.astype(gate.dtype).ravel() / size**0.5
        if self.measure == "distance":
            residuals = pure_residuals(achieved, wanted) / 2**0.5
            return jnp.sum(residuals**2), lambda: residuals
        process, survival = squared(jnp.sum(wanted.conj() * achieved)), squared(achieved).sum()
        loss = 1 - (size * process + (1 if self._is_whole else survival)) / (size + 1)
        return loss, lambda: self._infidelity_residuals(finals)

    def _infidelity_residuals(self, finals: Complex[Array, "d N"]) -> Float[Array, " 2dN"]:
        """What is not along the target: leakage in full, and errors in the subspace by d/(d + 1)."""
        size, starts = len(self.subspace), self._initial_kets().astype(finals.dtype)
        wanted = jnp.matmul(self.target.astype(finals.dtype).T, starts, precision="highest") / size**0.5
        kets = without_common_turn(finals / size**0.5)
        weights = np.where(np.isin(range(starts.shape[1]), self.subspace), size / (size + 1), 1) ** 0.5
        errors = kets - wanted * jnp.sum(wanted.conj() * kets)
        return real_and_imaginary(errors * jnp.asarray(weights[None], errors.dtype))

    def _score(self, finals: Stack) -> Score:
        return self._score_images(finals[self._block()])

    def _score_images(self, images: Complex[Array, "S d d"]) -> Score:
        size = len(self.subspace)
        basis, target = self._basis().astype(images.dtype), self.target.astype(images.dtype)
        if self._is_unitary:
            wanted = jnp.einsum("ij,sjk,lk->sil", target, basis, target.conj(), precision="highest")
        else:
            wanted = jnp.einsum("jilk,skl->sij", target.reshape((size,) * 4), basis, precision="highest")
        if self.measure == "distance":
            coordinates = traceless_coordinates if self._is_whole else to_coordinates
            difference = (images - wanted) / (2 * size**2) ** 0.5
            return overlap(difference, difference).sum(), lambda: coordinates(difference).ravel()

        def choi(images: Stack) -> Array:
            return jnp.einsum("slk,sij->kilj", basis, images, precision="highest").reshape(size**2, -1) / size

        if self._is_unitary:
            process = (overlap(images, wanted).sum() + size**2 - len(images)) / size**2
        else:
            process = fidelity(choi(images), choi(wanted))
        survival = 1 if self._is_whole else jnp.trace(images[0]).real / size**0.5
        return 1 - (size * process + survival) / (size + 1), lambda: None
