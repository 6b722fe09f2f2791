"""The solver's loop, in which each turn makes exactly one evaluation of the loss.

A turn has four steps. The method proposes a point, the loss is evaluated there, the method judges that
trial, and the run decides whether to stop. A rejected trial is just another turn, so in a batch no lane waits
for another's line search. Each step is a pure function of the state, which a finished lane no longer changes.
At a stationary point, the turns go to `saddles.py` in place of the method, until that has left it or let it
be. `advance` repeats them in a `lax.while_loop`, and `shared_turns.py` calls them one by one from the host.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._problems.loss import Evaluation, Terms
from ..._transforms.lanes import any_lane, fill_where, select
from ..limits import are_met, is_better
from ..methods.method import Method, Point, rounding
from ..methods.space import Box, Vector, length, unit
from ..result import Status
from .minimization import Minimization, Outcome
from .saddles import Neighbourhood, SaddleTest
from .state import RUNNING, Log, Run, Search, blank_log, blanks
from .stochastic import WINDOW, running_mean
from .units import COHERENT_GROUPS, Units

_TINY_SLOPE = 0.03  # of the whole gradient
_PRODUCTS, _FEWEST_PRODUCTS, _TURNS_A_PRODUCT = 24, 2, 16  # with the Hessian, in a saddle test


class Trial(NamedTuple):
    """A proposal, once it has been evaluated."""

    point: Point
    terms: Terms
    memory: Any


class Judged(NamedTuple):
    """The search after a trial, and what became of that trial."""

    search: Search
    stepped: Bool[Array, ""]
    stuck: Bool[Array, ""]
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""] | None
    """What a method that takes limits says."""
    tested: Bool[Array, ""]
    """Whether the turn was the saddle test's."""
    is_saddle: Bool[Array, ""]


def _off_saddle(point: Point, box: Box, proposal: Vector) -> Vector:
    """The first step from a tiny u. If its gradient is tiny too, as near the saddle at u = 0, only u moves.

    Without that full step, n would settle before u had grown.
    """
    grad = box.project(point.x, point.grad) * box.scale
    coherent = jnp.where(box.groups < COHERENT_GROUPS, grad, 0)
    slope = length(coherent)
    is_near = (slope > 0) & (slope < _TINY_SLOPE * length(grad))
    return jnp.where(is_near, box.move(point.x, -unit(coherent)), proposal)


class Stage:
    """The turns of one of a task's methods. Trace them `as_solver`."""

    def __init__(
        self, work: Minimization, methods: tuple[Method, ...], index: int, run: Run, units: Units
    ) -> None:
        self._work, self._method, self._index = work, methods[index], index
        self._is_last, self._landscape = index == len(methods) - 1, work.landscape(units)
        self._origin = jnp.where(run.begun, run.x, work.guess())
        self._is_stochastic, self._at_most = work.task.key is not None, work.task.at_most

    def is_active(self, run: Run) -> Bool[Array, ""]:
        active, tier = (run.status == RUNNING) & (run.stage == self._index) & ~run.is_paused, self._work.tier
        return active if tier is None else active & (run.tier <= tier)

    def _is_step(self, run: Run, search: Search) -> Bool[Array, ""]:
        return self.is_active(run) & ~search.starts_afresh & ~run.is_stale & ~search.is_testing

    def _is_test(self, run: Run, search: Search) -> Bool[Array, ""]:
        return self.is_active(run) & search.is_testing & ~run.is_stale

    def _lagrangian(self, point: Point, search: Search) -> Point:
        return self._method.lagrangian(point, search.memory, self._landscape)[0]

    def started(self, search: Search) -> Search:
        """With the method's first memory, if the stage has not begun."""
        first = self._method.start(self._origin, self._landscape)
        return search._replace(memory=select(search.turns == 0, first, search.memory))

    def propose(self, run: Run, search: Search) -> tuple[Vector, Any]:
        """The point to evaluate next, and the method's memory after proposing it."""
        method, point, is_step = self._method, search.point, self._is_step(run, search)
        # A line search on a stochastic loss sees the draw that gave its gradient.
        landscape = self._landscape._replace(loss=self._work.at_step(run.steps).loss)
        propose = partial(method.propose, point, search.memory, landscape)
        # There is no point yet in the first turn, and a line search would evaluate the loss for nothing.
        x, memory = propose() if method.scale_free else fill_where(is_step, propose, (point.x, search.memory))
        if method.scale_free and self._index == 0:
            is_first_step = search.units.weak_guess & (search.turns == 1)
            x = fill_where(is_first_step, partial(_off_saddle, point, self._landscape.box, x), x)
        start = self._origin
        if search.subproblem is not None:  # Under limits, the best point may be far behind the search.
            last = run.x if self._at_most is None else jnp.where(run.is_stale, run.x, point.x)
            start = jnp.where(search.turns == 0, self._origin, last)
        if search.saddle_test is not None:
            nearby = self._landscape.box.move(point.x, search.saddle_test.offset)
            start = jnp.where(self._is_test(run, search), nearby, start)
        x = jnp.where(is_step, x, start)
        return self._work.projected(x), memory

    def with_tier_for(self, run: Run, x: Vector) -> Run:
        """If this code lacks a method that x needs, the turn changes nothing, and other code repeats it."""
        if self._work.tier is None:
            return run
        return run._replace(
            tier=jnp.maximum(run.tier, jnp.where(self.is_active(run), self._work.tier_needed(x), 0))
        )

    def evaluate(self, run: Run, search: Search, x: Vector, *given: Any) -> tuple[Point, Terms, Any]:
        level = jnp.int32(0) if search.subproblem is None else search.subproblem.level
        work = self._work.at_step(run.steps + self._is_step(run, search).astype(jnp.int32))
        return work.point(x, self._method, level, *given)

    def trial(self, run: Run, search: Search, point: Point, terms: Terms, memory: Any) -> Trial:
        if search.subproblem is not None and not self._work.has_surrogate and self._at_most is None:
            # A restart has the same pulse in other variables, whose rounding must not show in the history.
            is_restart = search.starts_afresh & (search.turns != 0) & ~run.is_stale
            point = point._replace(value=jnp.where(is_restart, run.value, point.value))
        return Trial(point, terms, memory)

    def judge(self, run: Run, search: Search, trial: Trial) -> Judged:
        """Accept the trial or reject it. The first point of a stage or a subproblem is taken as it is."""
        method, active = self._method, self.is_active(run)
        is_step, is_test = self._is_step(run, search), self._is_test(run, search)
        verdict = method.judge(search.point, trial.point, trial.memory, self._landscape)
        stepped = is_step & verdict.accepted
        rejected = jnp.where(stepped, 0, search.rejected + is_step.astype(jnp.int32))
        stuck = is_step & (verdict.stuck | (rejected >= method.most_rejections()))
        if self._is_stochastic:  # A loss that does not fall may only have had bad draws.
            stuck &= ~verdict.accepted
        evaluations = 1 + jnp.where(
            is_step, method.own_evaluations(search.point, trial.memory, self._landscape), 0
        )
        is_saddle = is_test & trial.point.finite
        if search.saddle_test is not None:
            here, there = (self._lagrangian(point, search) for point in (search.point, trial.point))
            is_saddle &= search.saddle_test.shows_saddle(here, there, self._landscape.box)
        leaves = is_saddle & (run.steps < self._work.task.stopping.max_steps)
        memory = select(is_step, verdict.memory, search.memory)
        search = search._replace(
            point=select(stepped | leaves | (active & ~is_step & ~is_test), trial.point, search.point),
            memory=select(leaves, method.start(trial.point.x, self._landscape), memory),
            turns=search.turns + active.astype(jnp.int32),
            rejected=jnp.where(leaves, 0, rejected),
        )
        converged = None if verdict.converged is None else is_step & verdict.converged
        if search.saddle_test is not None:  # A loss that has been refined is tested anew.
            search = search._replace(saddle_test=search.saddle_test.only_if(is_test | ~active))
        return Judged(search, stepped | leaves, stuck, evaluations, converged, is_test, is_saddle)

    def _with_saddle_test(
        self, run: Run, search: Search, trial: Trial, goes_on: Bool[Array, ""], is_active: Bool[Array, ""]
    ) -> Search:
        """The search with its test a turn further if that goes on or begins, and otherwise ended."""
        if (test := search.saddle_test) is None:
            return search

        def further() -> SaddleTest:
            # The test may add a small share to a run's evaluations. One that meets its limits has had few.
            is_brief = self._at_most is not None and are_met(run.terms, self._at_most) & (run.steps > 0)
            most = jnp.where(is_brief, _FEWEST_PRODUCTS, _PRODUCTS) + run.evaluations // _TURNS_A_PRODUCT
            point, normals = self._method.lagrangian(search.point, search.memory, self._landscape)
            around = Neighbourhood(point, self._landscape.box, normals, run.steepest, most, run.steps > 0)
            return around.after(test, self._lagrangian(trial.point, search))

        return search._replace(saddle_test=fill_where(goes_on, further, test.only_if(~is_active)))

    def _record(self, run: Run, log: Log, trial: Trial, judged: Judged) -> tuple[Run, Log, Float[Array, ""]]:
        """The run with its counts and its best point updated, the history, and the present loss."""
        point, is_first = judged.search.point, (judged.search.turns == 1) | run.is_stale
        is_new, loss = judged.stepped | (self.is_active(run) & ~run.begun), point.value
        # A stage's first turn evaluates the best point, which is how the host asks for the loss there.
        if self._at_most is not None:  # Any trial may be the best, even a rejected one.
            is_best = is_first | (trial.point.finite & is_better(trial.terms, run.terms, self._at_most))
            loss = jnp.where(is_best, Evaluation(trial.terms).total.astype(loss.dtype), run.value)
        else:
            if self._work.has_surrogate:  # The true loss may then rise, so the history shows the best so far.
                found = Evaluation(trial.terms).total.astype(loss.dtype)
                lowest = jnp.where(judged.stepped, jnp.minimum(found, run.value), run.value)
                loss = jnp.where(is_first, found, lowest)
            is_best = is_first | (is_new & (~run.begun | (loss < run.value) | self._is_stochastic))
        log = Log(log.values.at[log.filled].set(loss), log.filled + is_new.astype(jnp.int32))
        x, value, terms = select(is_best, (trial.point.x, loss, trial.terms), (run.x, run.value, run.terms))
        box, steps = self._landscape.box, run.steps + judged.stepped.astype(jnp.int32)
        if run.running_mean is not None:
            run = run._replace(
                running_mean=jnp.where(is_new, running_mean(run.running_mean, loss, steps), run.running_mean)
            )
        run = run._replace(
            x=x,
            value=value,
            terms=terms,
            steepest=jnp.maximum(run.steepest, length(box.project(point.x, point.grad) * box.scale)),
            steps=steps,
            evaluations=run.evaluations + judged.evaluations,
            begun=jnp.array(True),
            is_stale=jnp.array(False),
        )
        return run, log, loss

    def _is_stationary(self, run: Run, judged: Judged) -> Bool[Array, ""]:
        box, point, eps = self._landscape.box, judged.search.point, rounding(run.x)
        if judged.converged is not None:
            return self._is_optimal(run, judged)
        grad, size = box.project(point.x, point.grad), jnp.abs(point.value)
        slope, gtol = length(grad * box.scale), jnp.asarray(self._work.task.stopping.gtol, run.x.dtype)
        # By default a gradient is small only beside those seen before, so a tiny guess is not converged.
        flat = slope <= eps**0.6 * jnp.minimum(run.steepest, size)
        # An entry may be so near its bound that the loss could not show the step which takes it there.
        visible = jnp.where(box.gain_to_bound(point.x, grad) <= 16 * eps * size, 0, grad)
        largest = jnp.maximum(run.steepest, size) if self._method.scale_free else run.steepest
        flat |= judged.stuck & self._is_last & (length(visible * box.scale) <= eps ** (1 / 3) * largest)
        return jnp.where(jnp.isnan(gtol), flat, (length(grad) < gtol) | (slope == 0))

    def _is_optimal(self, run: Run, judged: Judged) -> Bool[Array, ""]:
        """Under limits: whether the Lagrangian is stationary, or the closest point has been found."""
        box, (point, *_), gtol = self._landscape.box, judged.search, self._work.task.stopping.gtol
        assert point.terms is not None
        assert judged.converged is not None
        grad = box.project(point.x, self._lagrangian(point, judged.search).grad)
        is_flat = length(grad * box.scale) <= rounding(grad) ** 0.25 * jnp.maximum(
            run.steepest, abs(point.value)
        )
        is_small = (length(grad) < gtol) & judged.stepped & jnp.all(point.terms[1:] <= self._landscape.limits)
        return judged.converged | jnp.where(jnp.isnan(gtol), judged.stuck & is_flat, is_small)

    def _restart(
        self, run: Run, judged: Judged, stationary: Bool[Array, ""]
    ) -> tuple[Run, Search, Bool[Array, ""], Bool[Array, ""]]:
        """Go on to the next subproblem if it is time. It also says whether there is one, and `stationary`."""
        search, restarts, active = judged.search, self._work.restarts, self.is_active(run) & ~judged.tested
        if restarts is None or search.subproblem is None:
            return run, search, jnp.array(False), stationary
        point, box = search.point, self._landscape.box
        point = point._replace(grad=self._lagrangian(point, search).grad)
        search = search._replace(subproblem=(subproblem := search.subproblem.after_turn(point, active)))
        if not self._is_last:
            return run, search, jnp.array(False), stationary
        has_next, ended = restarts.has_next(subproblem, point), stationary | judged.stuck
        is_due = active & ((has_next & ended) | restarts.is_overdue(subproblem, point, box))
        afresh = search._replace(
            memory=self._method.start(run.x, self._landscape),
            rejected=0 * search.rejected,
            subproblem=subproblem.next(point, ended),
        )
        if restarts.can_reverse and self._at_most is not None:
            x = fill_where(is_due, partial(self._work.time_reversed, point.x), point.x)
            afresh = afresh._replace(point=afresh.point._replace(x=x))
        elif restarts.can_reverse:
            run = run._replace(x=fill_where(is_due, partial(self._work.time_reversed, run.x), run.x))
        stationary |= judged.stuck & restarts.is_at_corner(point, box)
        return run, select(is_due, afresh, search), has_next, stationary

    def conclude(self, before: Run, log: Log, trial: Trial, judged: Judged) -> tuple[Run, Search, Log]:
        """Keep the best point, and decide whether to stop, to restart, or to hand over to the next stage."""
        run, log, loss = self._record(before, log, trial, judged)
        run, search, has_next, stationary = self._restart(run, judged, self._is_stationary(run, judged))
        gives_up = judged.stuck & self._is_last
        meets_tolerance = (
            self._work.meets_goal(run.terms) if self._at_most else self._work.meets_tolerance(loss)
        )
        if run.running_mean is not None:  # One draw shows neither a small loss nor a small gradient.
            meets_tolerance = self._work.meets_tolerance(run.running_mean) & (run.steps + 1 >= WINDOW)
            stationary = jnp.array(False)
        is_active, is_nonfinite = (
            self.is_active(before),
            ~search.point.finite | (gives_up & ~trial.point.finite),
        )
        stationary &= ~has_next & ~judged.tested & ~is_nonfinite & ~meets_tolerance
        # Such a point is a minimum if the test, which begins at it or goes on, has nothing more to try.
        is_candidate = is_active & self._is_last & (stationary | (judged.tested & ~judged.is_saddle))
        search = self._with_saddle_test(run, search, trial, is_candidate, is_active)
        endings = {
            Status.nonfinite: is_nonfinite,
            Status.reached_tol: meets_tolerance,
            RUNNING: search.is_testing,
            Status.stationary: is_candidate,
            Status.stalled: gives_up & ~has_next,
            Status.max_steps: run.steps >= self._work.task.stopping.max_steps,
        }
        status = jnp.int32(RUNNING)
        for ending, holds in reversed(endings.items()):  # so that the first of those that hold is kept
            status = jnp.where(holds, int(ending), status)
        hands_over = (judged.stuck | stationary) & (not self._is_last)
        run = run._replace(status=status, stage=run.stage + hands_over.astype(jnp.int32))
        return select(is_active, run, before), search, log

    def turn(self, run: Run, search: Search, log: Log) -> tuple[Run, Search, Log]:
        x, memory = self.propose(run, search)
        run = self.with_tier_for(run, x)
        trial = self.trial(run, search, *self.evaluate(run, search, x)[:2], memory)
        return self.conclude(run, log, trial, self.judge(run, search, trial))


def first_tier(work: Minimization, run: Run) -> Int[Array, ""]:
    """The tier with which a run can evaluate its best point, or its guess."""
    return jnp.maximum(run.tier, work.tier_needed(work.projected(jnp.where(run.begun, run.x, work.guess()))))


def advance(
    work: Minimization,
    methods: tuple[Method, ...],
    index: int,
    run: Run,
    search: Search,
    log: Log,
    turns: Any,
) -> tuple[Run, Search, Log]:
    """Up to `turns` turns of one stage, for a run that is in that stage. The search must have its units."""
    stage = Stage(work, methods, index, run, search.units)
    run, search, log, _ = jax.lax.while_loop(
        lambda state: any_lane(stage.is_active(state[0])) & (state[3] < turns),
        lambda state: (*stage.turn(*state[:3]), state[3] + 1),
        (run, stage.started(search), log, jnp.int32(0)),
    )
    return run, search, log


def finish(shapes: Evaluation, work: Minimization, run: Run) -> Outcome:
    return work.outcome(run.x, run.terms, warns=bool(shapes.warnings))


def solve_whole(work: Minimization, max_steps: int) -> tuple[Run, Float[Array, " max_steps+1"], Vector]:
    """Every stage to its end. It gives the run, its history and the last gradient."""
    methods = work.stages(shapes := work.shapes())
    run, searches = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blanks(work, shapes))
    log, grad, units = blank_log(run, max_steps + 1), run.x, work.units()
    for index, blank in enumerate(searches):
        run, search, log = advance(
            work, methods, index, run, blank._replace(units=units), log, jnp.iinfo(jnp.int32).max
        )
        grad = jnp.where(search.turns > 0, search.point.grad, grad)
    history = log.values if work.task.at_most is None else log.values.at[run.steps].set(run.value)
    return run, history[jnp.minimum(jnp.arange(max_steps + 1, dtype=jnp.int32), run.steps)], grad
