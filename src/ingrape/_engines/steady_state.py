"""The state to which repeating a pulse leads, with its derivatives from the implicit function theorem.

It is the ρ of trace 1 that a linear map A sends to 0. For one segment, A is the generator. For several, it is
Φ − 1, where Φ is the pulse's channel, which an engine applies. With ρ = 1/N + x, that is a linear system for
the traceless x, which has one solution just if the state is unique. Derivatives of any order and in either
mode solve the same system or its transpose, so nothing is differentiated through an iteration.

A small system inverts the matrix of A. A large one never forms it, and uses GMRES with `preconditioners.py`.
One more solve, for a random matrix, estimates ‖A⁻¹‖ and so shows whether the state is unique.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._model.pulses.pulse import Pulse
from .._model.states.coordinates import from_coordinates, to_coordinates
from .._model.states.states import States
from .._model.systems.lindbladian import Lindbladian
from .._model.systems.system import AbstractSystem
from .._support.arrays import in_full_precision
from .._support.forks import refuse_if_forked
from .._support.recording import is_self_contained
from .._transforms.blocks import in_blocks
from .._transforms.compiled_calls import call_compiled
from .._transforms.effort import Effort
from .._transforms.linalg import inv
from .engine import Cost, Engine, fitted, propagate
from .exponentials import steady
from .exponentials.steady import Matrices, probes, traceless
from .generators.dense import Dense
from .generators.operators import Operators
from .preconditioners import NoJumps, SparseFactors

NEEDS_DECAY = "a closed system has no unique steady state: it needs jumps or baths."
_MOST_INVERTED = 16  # levels
_RESTART, _MOST_KEPT = 400, 5e7  # GMRES's directions, and the numbers in all of them
_REFINEMENTS = 16  # Exact factors leave GMRES only their rounding, and any rate below their shift.


class _Change(eqx.Module):
    """The map A, of a norm near 1, for a system whose known terms have been sampled."""

    system: AbstractSystem
    pulse: Pulse
    engine: Engine | None = eqx.field(static=True)
    """It is None for one segment."""

    @property
    def lindbladian(self) -> Lindbladian:
        return self.system._lindbladian(self.pulse.dt.dtype)

    def weights(self) -> Float[Array, " C"]:
        """Those of the one segment, in the unit of time that gives its generator a norm below 1."""
        rates = jnp.concatenate([jnp.ones_like(self.pulse.dt), self.pulse.u[0], self.pulse.n[0]])
        return rates / jax.lax.stop_gradient(abs(rates) @ self._norms())

    def _norms(self) -> Float[Array, " C"]:
        return 2 * abs(self.lindbladian.one_sided()).sum(1).max(1)

    def rounding(self) -> Float[Array, ""]:
        """The error of one application, which grows with an engine's steps."""
        eps, weights = float(np.finfo(self.pulse.dt.dtype).eps), abs(self.pulse._weights())
        steps = 0 if self.engine is None else len(weights) + jnp.sum(weights @ self._norms())
        return eps * jnp.sqrt(jnp.asarray(1 + steps, weights.dtype))

    def __call__(self, states: Matrices) -> Matrices:
        columns = states.reshape(-1, states.shape[-1])
        if (engine := self.engine) is None:
            form = (Dense.of if len(states) <= _MOST_INVERTED else Operators)(self.lindbladian)
            return form.segment(self.weights()[:, None])(form.on_grid(columns)).reshape(states.shape)
        engine = engine.specialized(engine.structure._replace(num_states=states.shape[-1]))
        final = propagate(engine, self.system, self.pulse, States.from_matrices(from_coordinates(columns.T)))
        return to_coordinates(final.matrices()).T.reshape(states.shape) - states


def _inverse_matrix(change: _Change) -> Float[Array, "D D"]:
    """Right on traceless matrices. The identity gets a rate like the populations', to keep their digits."""
    size, dtype = change.system.dimension, change.pulse.dt.dtype
    basis = traceless(jnp.eye(size**2, dtype=dtype).reshape(size, size, -1))
    matrix, identity = traceless(change(basis)).reshape(size**2, -1), np.eye(size, dtype=dtype).ravel()
    rate = abs(matrix[:: size + 1]).max()
    return inv(matrix + rate * np.outer(identity, identity) / size)


@in_full_precision
def _by_iteration(transposed: bool, change: _Change, sources: Matrices) -> Matrices:
    """For one lane."""
    like, lindbladian = sources[..., :1], change.lindbladian
    restart = int(np.clip(_MOST_KEPT / (2 * like.size), 20, _RESTART))
    apply: Any = change
    if transposed:
        pull_back = jax.vjp(change, like)[1]
        apply = lambda x: pull_back(x)[0]  # noqa: E731

    def with_(kind: Any, weights: Float[Array, "M C"], restart: int = restart) -> Matrices:
        precondition = partial(kind.of(lindbladian, weights), transposed=transposed)

        def solve(source: Float[Array, "N N"]) -> Float[Array, "N N"]:
            arguments = precondition, lambda x: traceless(apply(x)), source[..., None]
            return steady.solve(*arguments, rounding=change.rounding(), restart=restart)[..., 0]

        return jnp.moveaxis(jax.lax.map(solve, jnp.moveaxis(sources, -1, 0)), 0, -1)

    if change.engine is not None:
        return with_(NoJumps, change.pulse._weights())
    weights = change.weights()[None]
    suits = SparseFactors.of(lindbladian, weights).is_affordable()
    return jax.lax.cond(
        suits, partial(with_, SparseFactors, weights, _REFINEMENTS), partial(with_, NoJumps, weights)
    )


@in_full_precision
def _solved(engine: Engine | None, system: AbstractSystem, pulse: Pulse) -> tuple[Array, Float[Array, ""]]:
    """The state, and a bound on its error."""
    change, size = _Change(system, pulse, engine), system.dimension
    fixed, mixed = jax.lax.stop_gradient(change), jnp.eye(size, dtype=pulse.dt.dtype)[..., None] / size
    matrix = _inverse_matrix(fixed) if size <= _MOST_INVERTED else None

    def inverse(transposed: bool, sources: Matrices) -> Matrices:
        """The identity, on which A has no inverse, is left as it is."""
        if matrix is None:
            found = in_blocks(lambda x: _by_iteration(transposed, *x), sources, (fixed, sources), width=1)
        else:
            own = matrix.T if transposed else matrix
            found = jnp.matmul(own, traceless(sources).reshape(size**2, -1), precision="highest")
        return traceless(found.reshape(sources.shape)) + sources - traceless(sources)

    @in_full_precision
    def residual(x: Matrices) -> Matrices:
        return traceless(change(mixed + traceless(x))) + x - traceless(x)

    def solve_linearised(linearised: Any, source: Matrices) -> Matrices:
        return jax.lax.custom_linear_solve(
            linearised, source, lambda _, y: inverse(False, y), lambda _, y: inverse(True, y)
        )

    found = inverse(False, jnp.concatenate([-traceless(fixed(mixed)), probes(mixed, 1)], -1))
    x = jax.lax.custom_root(residual, found[..., :1], lambda _, root: root, solve_linearised)
    error = fixed.rounding() * jnp.linalg.norm(found[..., 1]) + 0 * found[..., 0].sum()
    return from_coordinates((mixed + x).ravel()), jnp.nan_to_num(error, nan=np.inf, posinf=np.inf)


def fixed_point(
    engine: Engine, system: AbstractSystem, pulse: Pulse
) -> tuple[Complex[Array, "N N"], Float[Array, ""]]:
    """The steady state, and a bound on its error. The engine serves only for several segments."""
    refuse_if_forked()
    system, pulse = system._sampled(pulse)
    if len(pulse.dt) == 1:
        return call_compiled(_solved, (None,), system, pulse, effort=Effort.light)
    if is_self_contained(engine):
        return call_compiled(_solved, (fitted(engine, system, pulse),), system, pulse)
    return _solved(engine, system, pulse)


def steady_cost(levels: int, segments: int, dtype: np.dtype) -> Cost:
    """The rough needs of a gradient."""
    numbers = 8 * levels**4 if levels <= _MOST_INVERTED else min(2 * _RESTART * levels**2, _MOST_KEPT)
    applications = 0 if segments == 1 else min(levels**2, 200)
    microseconds = 50 + levels**3 / 8 + applications * segments * levels**2 / 20
    return Cost(np.dtype(dtype).itemsize * numbers, microseconds)


def describe_steady(levels: int, segments: int | None) -> str:
    """For `explain`."""
    if levels <= _MOST_INVERTED:
        method = f"inverting a matrix of {levels**2} rows"
    else:
        method = "GMRES, with no matrix of N² rows unless that is sparse"
    cases = ["For one segment it needs no engine.", "The engine applies the pulse."]
    return " ".join(
        [f"The steady state is found by {method}.", *(cases if segments is None else [cases[segments > 1]])]
    )
