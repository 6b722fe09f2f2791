"""Gates: problems whose target is a whole map."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._engines.choice import check_engine, check_values
from ..._engines.engine import Cost, Engine
from ..._engines.evolution import Evolution, Evolved, run
from ..._model.inputs import ArrayInput, require_finite
from ..._model.operators.tensor_dims import TensorDims, common_dims
from ..._model.pulses.control import Control
from ..._model.pulses.pulse import Pulse
from ..._model.pulses.sampling import as_substeps
from ..._model.states.subspace import Subspace
from ..._model.systems.system import AbstractSystem
from ..._support.arrays import as_complex
from ..._support.module import replaced
from ..._support.recording import self_contained
from ..._support.wrong_arguments import explains_order
from ..loss import Evaluation, LossInfo
from ..objectives import dims_in
from ..penalty import Penalty, as_penalties, cost_of, penalised_info, with_penalties, with_their_evolutions
from ..problem import AbstractProblem, choose_engines, engines_for, pulse_of
from .comparison import Goal
from .free_phases import FreePhases, phase_factors
from .inputs import as_measure, as_parts, as_target, check_goal, check_spectator_dims, needs_block
from .report import GateReport


@self_contained
class GateProblem(AbstractProblem):
    """Realise a unitary or a channel on d of the system's levels, or on d code words.

    With S the pulse's superoperator restricted to those states, F its process fidelity with the target,
    and s the mean population that stays in them, the loss is one of

        "infidelity":  1 − (d·F + s)/(d + 1), which is one minus the average gate fidelity
        "distance":    ‖S − S_target‖²/(2d²), in the Frobenius norm

    With no jumps, baths or spectator, the pulse has a block U (d, d). For a unitary target V, there are also

        "phase":     1 − Re Tr(V†U)/d, so that the global phase counts
        "local":     for two qubits, the infidelity after the best one-qubit gates before and after
        a function:  function(U, V), one real number, where U has its true global phase

    It is called like a `Problem`, and has its methods. `report` gives the fidelity, leakage and phases.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        target: A unitary (d, d), or a superoperator (d², d²) on column-stacked states.
        subspace: What the gate acts on, in the target's order: d level numbers, or d orthonormal kets, as a
            list or as the rows of an array (d, N). The default is all levels.
        free_phases: The sizes of the parts of which the subspace is a tensor product, such as (2, 2). The
            loss is then the least over a rotation diag(1, e^{iθ}, e^{2iθ}, …) of each part after the target.
        measure: One of those above.
        into: d other levels or kets. The gate then takes `subspace` into these, as in encoding.
        spectator: A ket or a density matrix. The system is then register ⊗ spectator. The spectator starts in
            this state and is traced out, and `subspace` and `into` count in the register.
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
    _measure: str | None = eqx.field(static=True)
    _function: Callable[[Array, Array], Any] | None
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
        measure: str | Callable[[Array, Array], Any] = "infidelity",
        into: Sequence[int] | ArrayInput | None = None,
        spectator: ArrayInput | None = None,
        penalties: Sequence[Any] = (),
        engine: str | Engine = "auto",
        substeps: int | None = None,
    ) -> None:
        self.system, self.engine, self.substeps = system, check_engine(engine, system), as_substeps(substeps)
        levels = system.dimension
        self._subspace = states = Subspace(subspace, levels, into=into, spectator=spectator)
        self.penalties = as_penalties(penalties, (1, levels, levels))
        space = "subspace" if subspace is not None else "system" if spectator is None else "register"
        self.target = as_complex(as_target(target, states.size, space))
        self._measure, self._function = as_measure(measure, states.size)
        self._dims = common_dims(target=target)
        on_system = {"target": target} if subspace is None else {"subspace": subspace}
        common_dims(system=system._dims, **on_system, into=into, penalties=dims_in(self.penalties))
        if spectator is not None:
            check_spectator_dims(system._dims, states, spectator)
        self.free_phases = as_parts(free_phases, states.size)
        check_goal(self._goal, system)
        if engine != "auto" and needs_block(self.measure):
            choose_engines(self)
        if self.penalties:
            self.evolutions()  # A penalty that does not fit the system says so here.

    @property
    def subspace(self) -> Any:
        """The level numbers, or the kets (d, N). With a spectator, they are the register's."""
        return self._subspace.levels or self._subspace._start.kets()

    @property
    def measure(self) -> Any:
        """Its name, or the function."""
        return self._measure or self._function

    @property
    def _size(self) -> int:
        return self._subspace.size

    @property
    def _is_unitary(self) -> bool:
        return self.target.shape[-1] == self._size

    @property
    def _can_leak(self) -> bool:
        return not self._subspace.is_whole or self.system._sinks is not None

    def report(self, control: Control | Pulse) -> GateReport:
        """The gate's fidelity, leakage and phases under a pulse, whatever its loss and the penalties.

        Args:
            control: A `Control` or a `Pulse`.

        Returns:
            A named tuple that prints as a few lines. `fidelity` is the average gate fidelity, and `leakage`
                the mean population that leaves the subspace. `angles` (P,) are the best free rotations: the
                pulse does the target, and then gives level k of part p the phase k·angles[p]. `phases` (d,)
                are what each state has beyond that, with the first as 0 unless the `measure` is
                `"phase"`. Both are in radians. For `"local"`, all is after the best one-qubit gates.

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
        final = run(self._evolution, choice.engine, check_values([self.system], pulse)).final
        found = self._goal.compare(final, angles)
        mean = require_finite(found.fidelity(), "the fidelity")
        leakage, column = jnp.maximum(self._subspace.leakage(final), 0), found.overlaps().column()
        if self.measure == "phase":
            assert found.block is not None
            column = jnp.sum(found.block * self.target.conj().astype(column.dtype), 1)
        if self.free_phases is not None:
            column *= phase_factors(found.angles, self.free_phases).conj()
        # The first entry lacks the identity's part where that is not carried, and may then be negative.
        phases = jnp.angle(column) if self.measure == "phase" else jnp.angle(column).at[0].set(0)
        return GateReport(mean, leakage, phases, found.angles)

    @property
    def _goal(self) -> Goal:
        return Goal(self.target, self._start, self.measure, self.free_phases)

    @property
    def _evolution(self) -> Evolution:
        follows, kets = self._needs_trajectory, needs_block(self.measure)
        return Evolution(self.system, self._start, engine=self.engine, trajectory=follows, kets=kets)

    def evolutions(self) -> list[Evolution]:
        return with_their_evolutions(self._evolution, self.penalties)

    def gradient_cost(self, segments: int, dtype: np.dtype) -> Cost:
        return cost_of(self.penalties, self._evolution, segments, dtype)

    def evaluate_states(self, pulse: Pulse, evolved: Sequence[Evolved]) -> Evaluation:
        found = (goal := self._goal).compare(evolved[0].final)
        own = Evaluation({"objective": found.loss}, found.residuals)
        if self.free_phases is not None:
            overlaps = goal.phase_weight() * found.overlaps().matrix()
            own = own._replace(phases=FreePhases(overlaps, found.angles, self.free_phases))
        return with_penalties(own, self.penalties, self._evolution, pulse, evolved) if self.penalties else own

    def loss_info(self) -> LossInfo:
        own = LossInfo(floor=0.0, is_distance=self.measure == "distance") if self._measure else LossInfo()
        return penalised_info(own, self.penalties)

    @property
    def _needs_trajectory(self) -> bool:
        return any(penalty.needs_trajectory for penalty in self.penalties)

    @property
    def _start(self) -> Subspace:
        """On the whole space the identity adds only its trace to a unitary's fidelity, and is not carried."""
        is_implied = not self._can_leak and self._is_unitary and self.measure == "infidelity"
        return replaced(self._subspace, traceless=is_implied and not self._needs_trajectory)
