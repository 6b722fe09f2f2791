"""A problem's whole loss under drawn histories of noise, as one batch on its engines."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._engines.choice import check_values, unmet_need
from .._engines.engine import Engine, Kept, propagate
from .._engines.evolution import Evolution, Evolved, check_fit, engine_for, run, staircase, structure_for
from .._model.inputs import as_count, as_key, require_finite
from .._model.pulses.control import Control, check_controls
from .._model.pulses.pulse import Pulse
from .._model.states.states import States, indexed
from .._problems.ensemble import Ensemble
from .._problems.gates.shared_phases import at_angles
from .._problems.loss import resolved
from .._problems.power_mean import shares_in
from .._problems.problem import AbstractProblem, evaluation_of, evolutions_of, pulse_of, systems_of
from .._problems.transfer import Problem
from .._support.arrays import is_traced
from .._support.module import replaced
from .._support.placement import on_device_of
from .._support.wrong_arguments import explains_order
from .._transforms.compiled_calls import is_staging
from .._transforms.guards import as_nan, check_warnings
from . import _sources
from ._filter_function import check_problem
from ._histories import STAGES, noisy_pulse, steps_needed, with_noise_drives
from ._penalty import Noise
from ._sources import Source, Spectrum, as_sources

_BYTES_A_BATCH, _MOST_AT_ONCE, _MOST_STAGES = 2e8, 1024, 2**22
_TOLERATED = 4  # times fewer steps than are needed, at which the error in the mean is still about 1%
_TOO_COARSE = (
    "the grid of noise.simulate is too coarse for this system and this noise. It cannot follow values that "
    "are traced, such as a free duration. Give a larger `substeps`."
)


class _Draws(NamedTuple):
    sources: tuple[Source, ...]
    key: Array
    samples: int
    substeps: int | None


@explains_order
def simulate(
    problem: AbstractProblem,
    control: Control | Pulse,
    sources: Sequence[Source],
    key: Any,
    *,
    samples: int,
    substeps: int | None = None,
) -> Float[Array, " samples"]:
    """The whole loss, decay included, under each of many drawn histories of the noise.

    It holds to all orders in the noise. A `penalties.Noise` in the problem is left out, since the histories
    take its place. Free phases are corrected as they would be without noise, by the same angles in every
    history, but `measure="local"` finds its gates anew for each. The members of an ensemble all get the same
    histories. It works under `jit`, `vmap` and `grad`.

    Args:
        problem: A `Problem`, `GateProblem` or `Ensemble`.
        control: A `Control` or a `Pulse`.
        sources: A list of `Static` and `Spectrum`, which are independent.
        key: A JAX key, or an integer. It fixes each history, whatever the pulse and the number of samples.
        samples: The number of histories.
        substeps: The steps of the noise's grid in each of the engine's segments. The default is enough for
            the system's fastest motion. Under `jit` or `vmap` it cannot see traced values, and warns if they
            need more.

    Returns:
        One loss for each history, (samples,). Their mean has the standard error `std/√samples`.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> plus, dephasing = np.sqrt([0.5, 0.5]), ig.noise.Static(np.diag([0.5, -0.5]), 1.0)
        >>> ramsey = ig.Problem(ig.Qubit(0.0, 0.5, 0.0), plus, ig.Infidelity(plus))
        >>> losses = ig.noise.simulate(ramsey, ig.Pulse(u=[0], n=[0], dt=1.0), [dephasing], 0, samples=1000)
        >>> print(f"{losses.mean():.1f}")  # (1 − exp(−σ²T²/2))/2
        0.2
    """
    check_problem(problem)
    substeps = None if substeps is None else as_count(substeps, "substeps")
    draws = _Draws(as_sources(sources), as_key(key, "key"), as_count(samples, "samples"), substeps)
    with on_device_of(control, problem):
        return require_finite(_losses(_without_noise(problem), control, draws, None), "a loss under noise")


def _without_noise(problem: AbstractProblem) -> AbstractProblem:
    if isinstance(problem, Ensemble):
        return replaced(problem, problems=tuple(map(_without_noise, problem.problems)))
    penalties = vars(problem).get("penalties")
    if not isinstance(penalties, tuple):
        return problem
    return replaced(problem, penalties=tuple(each for each in penalties if not isinstance(each, Noise)))


def _noiseless_angles(problem: AbstractProblem, control: Control | Pulse) -> Array | None:
    if isinstance(problem, Ensemble):
        return problem._shared_angles(control)
    may_have_phases = not isinstance(problem, Problem) and getattr(problem, "free_phases", True)
    phases = evaluation_of(problem, control).phases if may_have_phases else None
    return None if phases is None else phases.angles


def _losses(problem: AbstractProblem, control: Control | Pulse, draws: _Draws, angles: Array | None) -> Array:
    """`angles` correct the free phases, if an ensemble that holds this problem shares them."""
    angles = _noiseless_angles(problem, control) if angles is None else angles
    if not isinstance(problem, Ensemble):
        return _losses_of_one(problem, control, draws, angles)
    each = jnp.stack([_losses(*member, draws, angles) for member in problem._with_controls(control)], 1)
    weights = jnp.asarray(problem.weights / problem.weights.sum(), each.dtype)
    return jax.vmap(lambda losses: jnp.sum(shares_in(weights, losses, jnp.asarray(problem.power)) * losses))(
        each
    )


def _most_needed(problem: AbstractProblem, pulse: Pulse, sources: Sequence[Source]) -> Float[Array, ""]:
    return jnp.stack(
        [steps_needed(*staircase(system, pulse), sources) for system in systems_of(problem)]
    ).max()


def _choose_steps(problem: AbstractProblem, control: Control | Pulse, sources: Sequence[Source]) -> int:
    """Zeros stand for traced values, so that what is known still counts, such as the grid and the drift."""

    def known(leaf: Any) -> Any:
        leaf = jax.lax.stop_gradient(leaf) if is_traced(leaf) and not is_staging() else leaf
        return np.zeros(leaf.shape, leaf.dtype) if is_traced(leaf) and eqx.is_inexact_array(leaf) else leaf

    arrays, rest = eqx.partition(jax.tree.map(known, (problem, control, sources)), eqx.is_inexact_array)

    def needed(arrays: Any) -> Array:
        problem, control, sources = eqx.combine(arrays, rest)
        return _most_needed(problem, pulse_of(problem, control), sources)

    if is_staging():
        with jax.ensure_compile_time_eval(), as_nan():
            found = jax.jit(needed)(arrays)
    else:
        found = needed(arrays)
    return 1 if is_traced(found) or not np.isfinite(found) else max(1, int(np.ceil(found)))


def _noisy_evolution(evolution: Evolution, pulse: Pulse, sources: Sequence[Source]) -> Evolution:
    """It keeps its engine, unless that is one for a kind of system which the noisy one is not."""
    system = with_noise_drives(staircase(evolution.system, pulse)[0], sources)
    initial = "steady" if evolution.is_steady else evolution.initial
    noisy = Evolution(system, initial, trajectory=evolution.trajectory, kets=evolution.kets)
    if evolution.engine != "auto" and not unmet_need(engine_for(evolution).engine, structure_for(noisy)):
        noisy.engine = evolution.engine
    return noisy


def _on_finer_grid(
    fine: Pulse, engine: Engine, system: Any, pulse: Pulse, states: States, kept: Kept
) -> States:
    """`propagate`, which plays the fine pulse but keeps states only where the coarse one would."""
    stride = len(fine.dt) // len(pulse.dt)
    evolved = propagate(engine, system, fine, states, kept if stride == 1 else bool(kept))
    if not kept or stride == 1:
        return evolved
    edges = np.arange(0, len(fine.dt) + 1, stride)
    return indexed(evolved, edges if kept is True else np.minimum(edges + stride // 2, edges[-1]))


def _losses_of_one(
    problem: AbstractProblem, control: Control | Pulse, draws: _Draws, angles: Array | None
) -> Array:
    sources, evolutions, pulse, steps = (
        draws.sources,
        evolutions_of(problem),
        pulse_of(problem, control),
        None,
    )
    for evolution in evolutions:
        _sources.check_fit(sources, evolution.system)
        check_controls(evolution.system, pulse)
        if evolution.is_steady and any(isinstance(source, Spectrum) for source in sources):
            raise ValueError(
                "a Spectrum does not repeat with the pulse, so no state is steady under it. Use Static "
                "sources, or start a long pulse from `steady_state`."
            )
    pulse = check_values(systems_of(problem), pulse)
    if any(isinstance(source, Spectrum) for source in sources):
        steps = draws.substeps or _choose_steps(problem, control, sources)
        if (stages := STAGES * steps * len(pulse.dt)) > _MOST_STAGES and draws.substeps is None:
            raise ValueError(
                f"to follow this system under this noise would take {stages:,} stages. Use a rotating frame "
                "or fewer high frequencies, or give `substeps`."
            )
        is_coarse = jax.lax.stop_gradient(_most_needed(problem, pulse, sources)) > _TOLERATED * steps
        pulse = pulse._after(partial(check_warnings, warnings={_TOO_COARSE: is_coarse}))

    noisy = [_noisy_evolution(evolution, pulse, sources) for evolution in evolutions]
    choices, stairs = list(map(engine_for, noisy)), [staircase(each.system, pulse)[1] for each in evolutions]
    needed = 0.0
    for evolution, choice, stair in zip(noisy, choices, stairs, strict=True):
        fine = jax.eval_shape(partial(noisy_pulse, steps=steps), stair, sources, draws.key)
        check_fit(evolution, choice, fine)
        needed += choice.cost(len(fine.dt), fine.dt.dtype).bytes + 64 * fine.u.size

    def loss(sample: Array) -> Float[Array, ""]:
        key, evolved = jax.random.fold_in(draws.key, sample), list[Evolved]()
        for evolution, choice, stair in zip(noisy, choices, stairs, strict=True):
            fine, engine = noisy_pulse(stair, sources, key, steps), choice.for_mixed or choice.engine
            carry = propagate if steps is None else partial(_on_finer_grid, fine)
            evolved.append(run(evolution, engine, fine if steps is None else stair, carry))
        found = resolved(problem.evaluate_states(pulse, evolved), False, problem)
        return (found if angles is None else at_angles(found, angles)).total

    lines = sum(64 * len(source._frequencies()) for source in sources)
    most = int(np.clip(_BYTES_A_BATCH / (needed + lines), 1, _MOST_AT_ONCE))
    return _in_batches(loss, draws.samples, most, is_traced((problem, pulse, draws)))


def _in_batches(function: Callable[[Array], Array], count: int, most: int, in_one_loop: bool) -> Array:
    """`function` of 0, 1, …, in even batches.

    One compiled loop bounds the memory of a gradient too. The host's own loop sees each batch's numbers, and
    so compiles only those of an engine's methods that they need.
    """
    batches = -(-count // most)
    numbers = np.arange(batches * -(-count // batches), dtype=np.uint32).reshape(batches, -1)
    if batches > 1 and (in_one_loop or is_staging()):
        found = jax.lax.map(jax.checkpoint(jax.vmap(function), prevent_cse=False), numbers)
    else:
        found = jnp.stack([jax.vmap(function)(jnp.asarray(row)) for row in numbers])
    return found.ravel()[:count]
