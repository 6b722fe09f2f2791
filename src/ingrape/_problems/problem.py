"""Problems turn a control into the number to minimise."""

from abc import abstractmethod
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engines.choice import check_fit, check_values, choose
from .._engines.engine import Engine, EngineMaker
from .._model.inputs import require_finite
from .._model.pulses.control import Control, Scales, as_pulse
from .._model.pulses.pulse import Pulse
from .._model.systems.structure import Structure
from .._model.systems.system import AbstractSystem
from .._support.arrays import complex_type
from .._support.module import Module
from .._support.placement import on_device_of

if TYPE_CHECKING:
    from .evolving import EvolutionProblem

# One for each member of a problem.
Engines = tuple[Engine, ...]

SUMS_OF_SQUARES = (
    "The sums of squares are a Distance, a gate's 'distance', and in a closed system the infidelity of pure "
    "states or of a unitary, all without penalties."
)


PULL = "_pull"
"""The name of a term that a solver descends on, but that is no part of the loss."""


class Evaluation(NamedTuple):
    terms: dict[str, Float[Array, ""]]
    residuals: Float[Array, " R"] | None
    """What is squared, if the loss is a sum of squares and that was asked for."""

    @property
    def total(self) -> Float[Array, ""]:
        first, *others = (self.terms[name] for name in sorted(self.terms))
        return sum(others, first)


class AbstractProblem(Module):
    """All that a solver may ask of a problem."""

    @abstractmethod
    def _evaluate(self, pulse: Pulse, engines: Engines, squares: bool = False) -> Evaluation: ...

    @abstractmethod
    def _floor(self) -> Any:
        """0 if the loss cannot go below 0, NaN if that is unknown, and otherwise some other number."""

    def _unit(self) -> Any:
        """What the default tolerance is a fraction of."""
        return 1.0

    @abstractmethod
    def _members(self) -> "tuple[EvolutionProblem, ...]":
        """The problems, each with one system, of which this one consists."""

    def __call__(self, control: Control | Pulse) -> Float[Array, ""]:
        """The objective plus every penalty.

        Args:
            control: A `Control` or a `Pulse`.

        Returns:
            The loss, one real number.
        """
        return require_finite(self._check_and_evaluate(control).total, "the loss")

    def terms(self, control: Control | Pulse) -> dict[str, Float[Array, ""]]:
        """The loss in its parts.

        Args:
            control: A `Control` or a `Pulse`.

        Returns:
            One number for `"objective"`, and one for each weighted penalty by its name.

        Examples:
            >>> import ingrape as ig
            >>> cost = [ig.penalties.Duration(0.1)]
            >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Infidelity([1, 0]), penalties=cost)
            >>> list(problem.terms(ig.controls.paper_guess(duration=5.0, segments=10)))
            ['objective', 'duration']
        """
        return self._check_and_evaluate(control).terms

    def residuals(self, control: Control | Pulse) -> Float[Array, " R"]:
        """The vector whose squared length is the loss.

        A problem with penalties has none. Otherwise a `Distance` and a gate's `"distance"` have one, and in a
        closed system so have the `Infidelity` of pure states and the `"infidelity"` of a unitary.

        Args:
            control: A `Control` or a `Pulse`.

        Returns:
            The residuals, (R,). For the distance of S states of N levels, R = S(N² − 1). Kets of more than
            256 levels, and gates on more than 32 of a closed system, have fewer entries with the same sum of
            squares. An infidelity has about 2N for each ket.

        Examples:
            >>> import ingrape as ig
            >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance([1, 0]))
            >>> problem.residuals(ig.controls.paper_guess(duration=5.0, segments=10)).shape
            (3,)
        """
        residuals = self._check_and_evaluate(control, squares=True).residuals
        if residuals is None:
            raise ValueError(f"this loss has no residuals. {SUMS_OF_SQUARES}")
        return residuals

    def closed(self) -> Self:
        """The same problem with nothing that dissipates. It takes the same controls, but n has no effect.

        Its gates and pure states run on kets, which is far faster. Where decay is weak, its optimum is a good
        guess for the whole problem.

        Returns:
            A problem of the same kind.

        Examples:
            >>> import ingrape as ig
            >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Infidelity([0, 1]))
            >>> rest = ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)
            >>> print(f"{problem(rest):.4f} {abs(problem.closed()(rest)):.4f}")
            0.0488 0.0000
        """

        def is_system(node: Any) -> bool:
            return isinstance(node, AbstractSystem)

        return jax.tree.map(lambda node: node._closed() if is_system(node) else node, self, is_leaf=is_system)

    def __hash__(self) -> int:
        return id(self)  # `jax.jit(problem)` needs one, and arrays have none

    def __eq__(self, other: object) -> Any:
        """JAX's caches compare a function with itself, and under `jit` a comparison of arrays is traced."""
        return self is other or eqx.tree_equal(self, other)

    def _systems(self) -> list[AbstractSystem]:
        return [member.system for member in self._members()]

    def _structures(self) -> list[Structure]:
        return [member._structure() for member in self._members()]

    def _engines(
        self,
        make: EngineMaker | None = None,
        structures: list[Structure] | None = None,
        squares: bool = False,
    ) -> Engines:
        """Choose them before the problem is traced, while its operators can still be read."""
        return tuple(
            (make or partial(choose, member._engine_name(structure, squares)))(
                member._counted(structure), member._num_states()
            )
            for member, structure in zip(self._members(), structures or self._structures(), strict=True)
        )

    def _check_fit(self, pulse: Pulse, engines: Engines) -> None:
        for member, engine in zip(self._members(), engines, strict=True):
            check_fit(engine, member.system, pulse, member._numbers_scored(engine, len(pulse.dt)))

    def _engines_for(self, pulse: Pulse, squares: bool = False) -> Engines:
        """Chosen and checked for the device on which this pulse will run."""
        with on_device_of(pulse, self):
            engines = self._engines(squares=squares)
            self._check_fit(pulse, engines)
        return engines

    def _check_and_evaluate(self, control: Control | Pulse, squares: bool = False) -> Evaluation:
        engines = self._engines_for(pulse := as_pulse(control), squares)
        return self._evaluate(check_values(self._systems(), pulse), engines, squares)

    def _scales(self, pulse: Pulse) -> Scales:
        own, start = (first := self._members()[0]).system, first._initial_factor()
        system, widened = own._sampled(pulse)
        angles = system._strengths(start.astype(complex_type(pulse.dt.dtype))) * pulse.duration
        drift, drives, baths = jnp.split(angles, [1, 1 + system.num_drives])
        if system is not own:  # known terms are part of the drift
            for each, values, count in (
                (drives, widened.u, own.num_drives),
                (baths, widened.n, own.num_baths),
            ):
                drift += jnp.sum((each * jnp.abs(values).mean(0))[count:])
        u, n, dt = (
            1 / jnp.where(x > 0, x, 1) for x in (drives[: own.num_drives], baths[: own.num_baths], drift[0])
        )
        return Scales(u, n, jnp.minimum(dt, 0.5))


def is_plain_problem(problem: Any) -> TypeGuard[AbstractProblem]:
    """Whether a solver may look inside it. A subclass with a `__call__` of its own is just a function."""
    return isinstance(problem, AbstractProblem) and type(problem).__call__ is AbstractProblem.__call__
