"""Gates: problems whose target is a whole map."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._engines.choice import check_engine, check_values
from ..._engines.engine import Engine, Stack, propagate
from ..._model.inputs import ArrayInput, as_choice, require_finite
from ..._model.operators.tensor_dims import TensorDims, common_dims
from ..._model.pulses.control import Control, as_pulse
from ..._model.pulses.pulse import Pulse
from ..._model.states.coordinates import (
    from_coordinates,
    identity_reflection,
    to_coordinates,
    traceless_coordinates,
)
from ..._model.states.states import density_matrices
from ..._model.systems.structure import Structure, structure_of
from ..._model.systems.system import AbstractSystem
from ..._support.arrays import as_complex, dagger
from ..._support.wrong_arguments import explains_order
from ..evolving import EvolutionProblem, Score
from ..fidelity import fidelity, overlap
from ..mixtures import Mixtures, pure_residuals, real_and_imaginary, squared, without_phase_derivative
from ..objectives import dims_in
from ..penalty import Penalty, as_penalties
from .free_phases import Overlaps, best_angles, phase_factors
from .inputs import as_parts, as_subspace, as_target
from .report import GateReport

_MOST_WITH_IMAGES = 32  # levels of a gate, whose distance then has d⁴ residuals


class _Comparison(NamedTuple):
    """With a target that the free rotations have turned."""

    score: Score
    fidelity: Callable[[], Float[Array, ""]]
    survival: Float[Array, ""] | int
    overlaps: Callable[[], Overlaps]
    angles: Float[Array, " P"]


class GateProblem(EvolutionProblem):
    """Realise a unitary or a channel on d of the system's levels, or on d code words.

    With S the pulse's superoperator restricted to those states, F its process fidelity with the target,
    and s the mean population that stays in them, the loss is one of

        "infidelity":  1 − (d·F + s)/(d + 1), which is one minus the average gate fidelity
        "distance":    ‖S − S_target‖²/(2d²), in the Frobenius norm

    It is called like a `Problem`, and has its methods. `report` gives the fidelity, leakage and phases.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        target: A unitary (d, d), or a superoperator (d², d²) on column-stacked states.
        subspace: What the gate acts on, in the target's order: d level numbers, or d orthonormal kets, as a
            list or as the rows of an array (d, N). The default is all levels.
        free_phases: The sizes of the parts of which the subspace is a tensor product, such as (2, 2). The
            loss is then the least over a rotation diag(1, e^{iθ}, e^{2iθ}, …) of each part after the target.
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
    _kets: Complex[Array, "d N"] | None
    _levels: tuple[int, ...] | None = eqx.field(static=True)
    free_phases: tuple[int, ...] | None = eqx.field(static=True)
    _dims: TensorDims = eqx.field(static=True)
    measure: str = eqx.field(static=True)
    engine: str = eqx.field(static=True)

    @explains_order
    def __init__(
        self,
        system: AbstractSystem,
        target: ArrayInput,
        *,
        subspace: Sequence[int] | ArrayInput | None = None,
        free_phases: Sequence[int] | None = None,
        measure: str = "infidelity",
        penalties: Sequence[Any] = (),
        engine: str = "auto",
    ) -> None:
        self.system, self.engine = system, check_engine(engine, system)
        levels = system.dimension
        self.measure = as_choice(measure, "measure", ("infidelity", "distance"))
        states = as_subspace(subspace, levels)
        self._levels, self._kets = (states, None) if isinstance(states, tuple) else (None, as_complex(states))
        self.penalties = as_penalties(penalties, (1, levels, levels))
        self.target = as_complex(as_target(target, len(states), "system" if subspace is None else "subspace"))
        self._dims = common_dims(target=target)
        on_system = {"target": target} if subspace is None else {"subspace": subspace}
        common_dims(system=system._dims, **on_system, penalties=dims_in(self.penalties))
        self.free_phases = as_parts(free_phases, len(states))
        if free_phases is not None and not self._is_unitary and self.measure == "infidelity":
            raise ValueError(
                "`free_phases` needs a unitary `target`, or measure='distance' for a channel: the fidelity "
                "of two channels is no simple function of the phases, so its best value could be missed."
            )

    @property
    def subspace(self) -> Any:
        """The level numbers, or the kets (d, N)."""
        return self._kets if self._levels is None else self._levels

    @property
    def _size(self) -> int:
        return self._kets.shape[-2] if self._kets is not None else len(self.subspace)

    @property
    def _is_unitary(self) -> bool:
        return self.target.shape[-1] == self._size

    @property
    def _is_whole(self) -> bool:
        return self._size == self.system.dimension

    def report(self, control: Control | Pulse) -> GateReport:
        """The gate's fidelity, leakage and phases under a pulse, whatever the `measure` and the penalties.

        Args:
            control: A `Control` or a `Pulse`.

        Returns:
            A named tuple that prints as a few lines. `fidelity` is the average gate fidelity, and `leakage`
                the mean population that leaves the subspace. `angles` (P,) are the best free rotations: the
                pulse does the target, and then gives level k of part p the phase k·angles[p]. `phases` (d,)
                are what each state has beyond that, with the first as 0. Both are in radians.

        Examples:
            >>> import numpy as np
            >>> import ingrape as ig
            >>> idle = ig.GateProblem(ig.Qubit(omega=0.2, mu=0.1, gamma=0.0), np.eye(2), free_phases=(2,))
            >>> report = idle.report(ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5))
            >>> print(f"{report.fidelity:.4f} {report.angles[0]:.4f}")  # −ωT
            1.0000 -1.0000
        """
        (engine,) = self._engines_for(pulse := as_pulse(control))
        pulse = check_values([self.system], pulse)
        if engine.takes_kets:
            found = self._compare_kets(propagate(engine, self.system, pulse, self._initial_kets()))
        else:
            found = self._compare_images(self._inside(self._carry(engine, pulse)[0]))
        mean = require_finite(found.fidelity(), "the fidelity")
        leakage = jnp.maximum(1 - jnp.asarray(found.survival, mean.dtype), 0)
        return GateReport(mean, leakage, jnp.angle(found.overlaps().column()), found.angles)

    def _num_states(self) -> int:
        """On the whole space, the identity adds only its trace to a unitary's fidelity."""
        known = (
            self._is_whole
            and self._is_unitary
            and self.measure == "infidelity"
            and not self._follows_states()
        )
        return max(1, self._size**2 - known)

    def _basis(self) -> Complex[Array, "S d d"]:
        """Orthonormal Hermitian matrices, of which the first of all d² is 1/√d."""
        normal = identity_reflection(self._size)
        rows = np.outer(normal, normal) - np.eye(len(normal))
        return from_coordinates(jnp.asarray(rows[-self._num_states() :]))

    def _block(self) -> tuple[Any, ...]:
        return (slice(None), *np.ix_(self.subspace, self.subspace))

    def _initial_states(self) -> Stack:
        basis, levels = self._basis(), self.system.dimension
        if self._kets is not None:
            return _conjugated(self._kets.T.astype(basis.dtype), basis)
        return jnp.zeros((len(basis), levels, levels), basis.dtype).at[self._block()].set(basis)

    def _inside(self, states: Stack) -> Complex[Array, "S d d"]:
        if self._kets is None:
            return states[self._block()]
        return _conjugated(self._kets.conj().astype(states.dtype), states)

    def _components(self, kets: Complex[Array, "d N"]) -> Complex[Array, "d d"]:
        if self._kets is None:
            return kets[:, np.array(self.subspace)]
        return jnp.matmul(kets, dagger(self._kets).astype(kets.dtype), precision="highest")

    def _structure(self) -> Structure:
        return structure_of(self.system).with_kets(self._num_kets(), True)

    def _num_kets(self) -> int:
        return self._size

    def _is_infidelity(self) -> bool:
        return self.measure == "infidelity" and self._is_unitary

    def _is_distance(self) -> bool:
        return self.measure == "distance"

    def _num_followed(self) -> int:
        return 1

    def _initial_kets(self) -> Complex[Array, "d N"]:
        if self._kets is not None:
            return self._kets
        return jax.nn.one_hot(np.array(self.subspace), self.system.dimension, dtype=self.target.dtype)

    def _mixtures(self, edges: Complex[Array, "M+1 d N"]) -> Mixtures:
        return Mixtures(edges[:, None] / self._size**0.5)

    def _carry(self, engine: Engine, pulse: Pulse) -> tuple[Stack, Complex[Array, "M+1 1 N N"] | None]:
        """Running costs follow only the first state, so the others' trajectories are not kept."""
        initial = self._initial_states()
        if not self._follows_states():
            return propagate(engine, self.system, pulse, initial), None
        edges = propagate(engine, self.system, pulse, initial[:1], True)
        others = [propagate(engine, self.system, pulse, initial[1:])] if len(initial) > 1 else []
        return jnp.concatenate([edges[-1], *others]), edges / self._size**0.5

    def _score(self, finals: Stack) -> Score:
        return self._compare_images(self._inside(finals)).score

    def _score_kets(self, finals: Complex[Array, "d N"]) -> Score:
        return self._compare_kets(finals).score

    def _average(self, process: Array, survival: Array | int) -> Float[Array, ""]:
        return (self._size * process + survival) / (self._size + 1)

    def _compare_kets(self, finals: Complex[Array, "d N"]) -> _Comparison:
        size, gate = self._size, self._components(finals).T
        if not self._is_unitary or (self.measure == "distance" and size <= _MOST_WITH_IMAGES):
            return self._compare_images(_conjugated(gate, self._basis().astype(gate.dtype)))
        target, angles = self.target.astype(gate.dtype), jnp.zeros(0, gate.real.dtype)

        def overlaps(target: Array) -> Overlaps:
            return Overlaps(jnp.sum(gate * target.conj(), 1))

        if self.free_phases is not None:
            angles = best_angles(overlaps(target), self.free_phases)
            target = phase_factors(angles, self.free_phases)[:, None] * target
        achieved, wanted = gate.ravel() / size**0.5, target.ravel() / size**0.5
        survival = 1 if self._is_whole else squared(achieved).sum()
        mean = self._average(squared(jnp.sum(wanted.conj() * achieved)), survival)
        if self.measure == "distance":
            residuals = pure_residuals(achieved, wanted) / 2**0.5
            score = jnp.sum(residuals**2), lambda: residuals
        else:
            score = 1 - mean, lambda: self._infidelity_residuals(finals, target)
        return _Comparison(score, lambda: mean, survival, lambda: overlaps(target), angles)

    def _infidelity_residuals(self, finals: Complex[Array, "d N"], target: Array) -> Float[Array, " 2dN"]:
        """What is not along the target: leakage in full, and errors in the subspace by d/(d + 1)."""
        size, starts = self._size, self._initial_kets().astype(finals.dtype)
        wanted = jnp.matmul(target.T, starts, precision="highest") / size**0.5
        kets = without_phase_derivative(finals / size**0.5)
        errors = kets - wanted * jnp.sum(wanted.conj() * kets)
        inside = jnp.matmul(self._components(errors), starts, precision="highest")
        return real_and_imaginary(errors - (1 - (size / (size + 1)) ** 0.5) * inside)

    def _compare_images(self, images: Complex[Array, "S d d"]) -> _Comparison:
        size, angles = self._size, jnp.zeros(0, images.real.dtype)
        basis, target = self._basis().astype(images.dtype), self.target.astype(images.dtype)
        if self._is_unitary:
            wanted = _conjugated(target, basis)
        else:
            wanted = jnp.einsum("jilk,skl->sij", target.reshape((size,) * 4), basis, precision="highest")

        def overlaps(wanted: Stack) -> Overlaps:
            return Overlaps(jnp.sum(images * wanted.conj(), 0))

        if self.free_phases is not None:
            angles = best_angles(overlaps(wanted), self.free_phases)
            wanted = density_matrices(phase_factors(angles, self.free_phases))[None] * wanted
        survival = 1 if self._is_whole else jnp.trace(images[0]).real / size**0.5

        def choi(images: Stack) -> Array:
            return jnp.einsum("slk,sij->kilj", basis, images, precision="highest").reshape(size**2, -1) / size

        def mean() -> Array:
            if not self._is_unitary:
                return self._average(fidelity(choi(images), choi(wanted)), survival)
            return self._average((overlap(images, wanted).sum() + size**2 - len(images)) / size**2, survival)

        if self.measure == "distance":
            coordinates = traceless_coordinates if self._is_whole else to_coordinates
            difference = (images - wanted) / (2 * size**2) ** 0.5
            score = overlap(difference, difference).sum(), lambda: coordinates(difference).ravel()
        else:
            score = 1 - mean(), lambda: None
        return _Comparison(score, mean, survival, lambda: overlaps(wanted), angles)


def _conjugated(matrix: Complex[Array, "A B"], states: Complex[Array, "S B B"]) -> Complex[Array, "S A A"]:
    return jnp.einsum("ij,sjk,lk->sil", matrix, states, matrix.conj(), precision="highest")
