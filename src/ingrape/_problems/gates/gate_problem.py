"""Gates: problems whose target is a whole map.

The average gate fidelity on a subspace of d states is (d·F + s)/(d + 1), where F is the process fidelity and
s is the population that stays in the subspace (Wood and Gambetta, Phys. Rev. A 97, 032306, 2018). A closed
system gives both from the d × d block of its unitary. An open one gives them from the images of an
orthonormal basis of Hermitian matrices.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._engines.choice import check_engine, check_values
from ..._engines.engine import Cost, Engine
from ..._engines.evolution import Evolution, Evolved, run
from ..._model.inputs import ArrayInput, as_choice, require_finite
from ..._model.operators.tensor_dims import TensorDims, common_dims
from ..._model.pulses.control import Control
from ..._model.pulses.pulse import Pulse
from ..._model.pulses.sampling import as_substeps
from ..._model.states.coordinates import (
    to_coordinates,
    traceless_coordinates,
)
from ..._model.states.states import States, density_matrices, overlap
from ..._model.states.subspace import Subspace, conjugated
from ..._model.systems.system import AbstractSystem
from ..._support.arrays import as_complex, squared_modulus
from ..._support.module import replaced
from ..._support.recording import self_contained
from ..._support.wrong_arguments import explains_order
from ..fidelity import fidelity
from ..loss import Evaluation, LossInfo, real_vector
from ..objectives import dims_in, pure_residuals, without_phase_derivative
from ..penalty import Penalty, as_penalties, cost_of, penalised_info, with_penalties, with_their_evolutions
from ..problem import AbstractProblem, engines_for, pulse_of
from .free_phases import FreePhases, Overlaps, best_angles, phase_factors
from .inputs import as_parts, as_target
from .report import GateReport

_MOST_WITH_IMAGES = 32  # levels of a gate, whose distance then has d⁴ residuals


class _Comparison(NamedTuple):
    """The achieved gate beside the target, after the free rotations. A function is traced only if used."""

    loss: Float[Array, ""]
    residuals: Callable[[], Float[Array, " R"] | None]
    fidelity: Callable[[], Float[Array, ""]]
    survival: Float[Array, ""] | int
    overlaps: Callable[[], Overlaps]
    """With the target itself, before it is rotated."""
    angles: Float[Array, " P"]


@self_contained
class GateProblem(AbstractProblem):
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
        engine: `"auto"`, an engine's name (see `explain`), or an `extend.Engine`.
        substeps: Take the loss in continuous time, in so many steps of fourth order to a segment. `None`
            plays the staircase of midpoints.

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
    _subspace: Subspace
    free_phases: tuple[int, ...] | None = eqx.field(static=True)
    _dims: TensorDims = eqx.field(static=True)
    measure: str = eqx.field(static=True)
    engine: str | Engine = eqx.field(static=True)
    substeps: int | None = eqx.field(static=True, default=None, kw_only=True)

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
        engine: str | Engine = "auto",
        substeps: int | None = None,
    ) -> None:
        self.system, self.engine, self.substeps = system, check_engine(engine, system), as_substeps(substeps)
        levels = system.dimension
        self.measure = as_choice(measure, "measure", ("infidelity", "distance"))
        self._subspace = states = Subspace(subspace, levels)
        self.penalties = as_penalties(penalties, (1, levels, levels))
        self.target = as_complex(as_target(target, states.size, "system" if subspace is None else "subspace"))
        self._dims = common_dims(target=target)
        on_system = {"target": target} if subspace is None else {"subspace": subspace}
        common_dims(system=system._dims, **on_system, penalties=dims_in(self.penalties))
        self.free_phases = as_parts(free_phases, states.size)
        if free_phases is not None and not self._is_unitary and self.measure == "infidelity":
            raise ValueError(
                "`free_phases` needs a unitary `target`, or measure='distance' for a channel: the fidelity "
                "of two channels is no simple function of the phases, so its best value could be missed."
            )
        if self.penalties:
            self.evolutions()  # A penalty that does not fit the system says so here.

    @property
    def subspace(self) -> Any:
        """The level numbers, or the kets (d, N)."""
        return self._subspace.levels or self._subspace.kets()

    @property
    def _size(self) -> int:
        return self._subspace.size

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
        return self._report(control, None)

    def _report(self, control: Control | Pulse, angles: Float[Array, " P"] | None) -> GateReport:
        """With these free rotations, or else with the best."""
        choice = engines_for(self, pulse := pulse_of(self, control))[0]
        found = self._compare(
            run(self._evolution, choice.engine, check_values([self.system], pulse)).final, angles
        )
        mean = require_finite(found.fidelity(), "the fidelity")
        leakage = jnp.maximum(1 - jnp.asarray(found.survival, mean.dtype), 0)
        column = found.overlaps().column()
        if self.free_phases is not None:
            column *= phase_factors(found.angles, self.free_phases).conj()
        # The first entry lacks the identity's part where that is not carried, and may then be negative.
        return GateReport(mean, leakage, jnp.angle(column).at[0].set(0), found.angles)

    @property
    def _evolution(self) -> Evolution:
        return Evolution(self.system, self._start, engine=self.engine, trajectory=self._needs_trajectory)

    def evolutions(self) -> list[Evolution]:
        return with_their_evolutions(self._evolution, self.penalties)

    def gradient_cost(self, segments: int, dtype: np.dtype) -> Cost:
        return cost_of(self.penalties, self._evolution, segments, dtype)

    def evaluate_states(self, pulse: Pulse, evolved: Sequence[Evolved]) -> Evaluation:
        found = self._compare(evolved[0].final)
        own = Evaluation({"objective": found.loss}, found.residuals)
        if self.free_phases is not None:
            weight = 1 / (self._size * (self._size + (self.measure == "infidelity")))
            own = own._replace(
                phases=FreePhases(weight * found.overlaps().matrix(), found.angles, self.free_phases)
            )
        return with_penalties(own, self.penalties, self._evolution, pulse, evolved) if self.penalties else own

    def loss_info(self) -> LossInfo:
        return penalised_info(LossInfo(floor=0.0, is_distance=self.measure == "distance"), self.penalties)

    @property
    def _needs_trajectory(self) -> bool:
        return any(penalty.needs_trajectory for penalty in self.penalties)

    @property
    def _start(self) -> Subspace:
        """On the whole space the identity adds only its trace to a unitary's fidelity, and is not carried."""
        is_implied = self._is_whole and self._is_unitary and self.measure == "infidelity"
        return replaced(self._subspace, traceless=is_implied and not self._needs_trajectory)

    def _compare(self, final: States, given: Float[Array, " P"] | None = None) -> _Comparison:
        """After the `given` free rotations, or else the best ones."""
        if (kets := final.kets_up_to_phase) is not None:
            return self._compare_kets(kets, given)
        return self._compare_images(self._subspace.restricted(final.matrices()), given)

    def _average(self, process: Array, survival: Array | int) -> Float[Array, ""]:
        return (self._size * process + survival) / (self._size + 1)

    def _compare_kets(self, finals: Complex[Array, "d N"], given: Array | None) -> _Comparison:
        size, gate = self._size, self._subspace.components(finals).T
        # A channel as the target, or the distance of a small gate, is compared through images of the basis.
        if not self._is_unitary or (self.measure == "distance" and size <= _MOST_WITH_IMAGES):
            return self._compare_images(conjugated(gate, self._start.basis().astype(gate.dtype)), given)
        target, angles = self.target.astype(gate.dtype), jnp.zeros(0, gate.real.dtype)

        overlaps = cache(partial(lambda target: Overlaps(jnp.sum(gate * target.conj(), 1)), target))
        if self.free_phases is not None:
            angles = best_angles(overlaps(), self.free_phases) if given is None else given
            target = phase_factors(angles, self.free_phases)[:, None] * target
        achieved, wanted = gate.ravel() / size**0.5, target.ravel() / size**0.5
        survival = 1 if self._is_whole else squared_modulus(achieved).sum()
        mean = self._average(squared_modulus(jnp.sum(wanted.conj() * achieved)), survival)
        if self.measure == "distance":
            residuals = pure_residuals(achieved, wanted) / 2**0.5
            score = jnp.sum(residuals**2), lambda: residuals
        else:
            score = 1 - mean, lambda: self._infidelity_residuals(finals, target)
        return _Comparison(*score, lambda: mean, survival, overlaps, angles)

    def _infidelity_residuals(self, finals: Complex[Array, "d N"], target: Array) -> Float[Array, " 2dN"]:
        """The kets' part off the target. Leakage counts fully, and other errors by d/(d + 1)."""
        size, starts = self._size, self._subspace.kets().astype(finals.dtype)
        wanted = jnp.matmul(target.T, starts, precision="highest") / size**0.5
        kets = without_phase_derivative(finals / size**0.5)
        errors = kets - wanted * jnp.sum(wanted.conj() * kets)
        inside = jnp.matmul(self._subspace.components(errors), starts, precision="highest")
        return real_vector(errors - (1 - (size / (size + 1)) ** 0.5) * inside)

    def _compare_images(self, images: Complex[Array, "S d d"], given: Array | None) -> _Comparison:
        size, angles = self._size, jnp.zeros(0, images.real.dtype)
        basis, target = self._start.basis().astype(images.dtype), self.target.astype(images.dtype)
        if self._is_unitary:
            wanted = conjugated(target, basis)
        else:
            wanted = jnp.einsum("jilk,skl->sij", target.reshape((size,) * 4), basis, precision="highest")

        overlaps = cache(partial(lambda wanted: Overlaps(jnp.sum(images * wanted.conj(), 0)), wanted))
        if self.free_phases is not None:
            angles = best_angles(overlaps(), self.free_phases) if given is None else given
            wanted = density_matrices(phase_factors(angles, self.free_phases))[None] * wanted
        survival = 1 if self._is_whole else jnp.trace(images[0]).real / size**0.5

        def choi(images: Complex[Array, "S d d"]) -> Array:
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
        return _Comparison(*score, mean, survival, overlaps, angles)
