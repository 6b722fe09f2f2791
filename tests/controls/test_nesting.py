"""Wrappers nested at random, against a plain NumPy statement of what each one does.

Each wrapper's `draw_*` gives a function that makes it, and its statement. That is a function of a change in
the innermost samples and of the duration that an outer `FreeDuration` asks for. Columns are (u₁, u₂, n).
"""

import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close
from scipy.special import ndtr

import ingrape as ig
from ingrape import controls

SEGMENTS, OPEN = 6, np.array([np.inf, np.inf])


class Stated(NamedTuple):
    values: np.ndarray
    dt: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rate: np.ndarray = OPEN

    def finer(self, pieces):
        values, dt, low, high = (np.repeat(rows, pieces, 0) for rows in self[:4])
        return Stated(values, dt / pieces, low, high, self.rate)

    @property
    def pinned(self):
        return self.low == self.high


class InfeasibleError(Exception):
    pass


def edges(dt):
    return np.append(0, np.cumsum(dt))


def middles(dt):
    return edges(dt)[1:] - dt / 2


def pinned_only(values, dt, pinned):
    return Stated(values, dt, np.where(pinned, values, -np.inf), np.where(pinned, values, np.inf))


def limited(stated):
    """Follow u as fast as the rate allows, and leave it early enough to meet the bounds ahead."""
    values = np.clip(stated.values, stated.low, stated.high)
    low, high = stated.low[:, :2].copy(), stated.high[:, :2].copy()
    steps = np.outer(np.diff(middles(stated.dt)), stated.rate)
    for j in reversed(range(len(steps))):
        low[j], high[j] = (
            np.maximum(low[j], low[j + 1] - steps[j]),
            np.minimum(high[j], high[j + 1] + steps[j]),
        )
    if np.any(low > high + 1e-12):
        raise InfeasibleError
    values[0, :2] = np.clip(values[0, :2], low[0], high[0])
    for j, step in enumerate(steps, 1):
        near = np.clip(values[j, :2], values[j - 1, :2] - step, values[j - 1, :2] + step)
        values[j, :2] = np.clip(near, low[j], high[j])
    return stated._replace(values=values)


def means(values, dt, other_dt):
    ours, theirs = edges(dt), edges(other_dt)[:, None]
    overlaps = np.minimum(ours[1:], theirs[1:]) - np.maximum(ours[:-1], theirs[:-1])
    return np.maximum(overlaps, 0) @ values / other_dt[:, None]


def draw_samples(rng):
    dt = 10 ** rng.uniform(-1.5, 0.5, SEGMENTS) if (uneven := rng.integers(2)) else np.ones(SEGMENTS)
    values = np.c_[rng.normal(size=(SEGMENTS, 2)), rng.uniform(0.1, 2, SEGMENTS)]
    high = np.tile(rng.choice([1.5, np.inf], 3), (SEGMENTS, 1))
    for column in np.flatnonzero(rng.integers(2, size=3)):
        high[[0, -1] if rng.integers(3) else rng.integers(SEGMENTS), column] = 0
    low = np.c_[-high[:, :2], np.zeros(SEGMENTS)]
    grid = {"times": edges(dt)} if uneven else {"duration": dt.sum()}
    bounds = {"u_bounds": (low[:, :2], high[:, :2]), "n_bounds": (0, high[:, 2:])}

    def stated(change, duration):
        return Stated(np.clip(values + change, low, high), dt * (duration or dt.sum()) / dt.sum(), low, high)

    return ig.PiecewiseConstant(values[:, :2], values[:, 2:], **grid, **bounds), stated


def draw_free_duration(rng, control, inner):
    own = rng.uniform(4, 9)
    free = eqx.tree_at(lambda free: free.duration, controls.FreeDuration(control), jnp.asarray(own))
    return lambda: free, lambda change, duration: inner(change, duration or own)


def draw_frozen(_rng, control, inner):
    if len([leaf for leaf in jax.tree.leaves(control) if leaf.ndim]) == 1:
        return lambda: control, inner
    frozen = controls.Frozen(control, lambda control: jax.tree.leaves(control)[1])  # n
    return lambda: frozen, lambda change, duration: inner(change * np.array([1, 1, 0]), duration)


def draw_slew_limited(rng, control, inner):
    rate = rng.choice([0.4, 1.1, np.inf], 2)

    def stated(change, duration):
        before = inner(change, duration)
        return limited(before._replace(rate=np.minimum(rate, before.rate)))

    return lambda: controls.SlewLimited(control, rate), stated


# Each with the inputs that each output reads.
MAPS = [
    (lambda xp, t, u, n: (xp.clip(u, -0.5, 0.5), n), np.eye(3)),
    (lambda xp, t, u, n: (xp.array([[1, 0.3], [0, 1]]) @ u, n), [[1, 1, 0], [0, 1, 0], [0, 0, 1]]),
    (lambda xp, t, u, n: (u[::-1] ** 2 + xp.sin(t) / 9, n - 0.5), [[0, 1, 0], [1, 0, 0], [0, 0, 1]]),
    (lambda xp, t, u, n: (xp.where(u > 0, u, 0), n + u[:1] ** 2), [[1, 0, 0], [0, 1, 0], [1, 0, 1]]),
]


def draw_mapped(rng, control, inner):
    (function, reads), pieces = MAPS[rng.integers(len(MAPS))], int(rng.integers(1, 3))

    def stated(change, duration):
        fine = inner(change, duration).finer(pieces)
        rows = zip(middles(fine.dt), fine.values, strict=True)
        values = np.array([np.concatenate(function(np, t, row[:2], row[2:])) for t, row in rows])
        pinned = ~fine.pinned @ np.transpose(reads) == 0
        return pinned_only(np.maximum(values, [-np.inf, -np.inf, 0]), fine.dt, pinned)

    return lambda: controls.Mapped(control, lambda *sample: function(jnp, *sample), oversample=pieces), stated


def draw_carriers(rng, control, inner):
    frequency = rng.uniform(-1, 1)

    def stated(change, duration):
        fine = inner(change, duration).finer(2)
        wave = fine.values[:, :2] @ [1, 1j] * np.exp(1j * frequency * middles(fine.dt))
        pinned = fine.pinned[:, :2].all(1, keepdims=True)
        after = pinned_only(np.c_[wave.real, wave.imag, fine.values[:, 2]], fine.dt, pinned)
        after.low[:, 2], after.high[:, 2] = fine.low[:, 2], fine.high[:, 2]
        return after

    return lambda: controls.Carriers(control, [[frequency]], oversample=2), stated


def draw_filtered(rng, control, inner):
    on, pieces, own = str(rng.choice(["both", "u", "n"])), int(rng.integers(1, 3)), inner(0, None).dt
    cells, bandwidth = len(own) * pieces, rng.uniform(15, 50) / own.sum()
    step, lags = own.sum() / cells, np.subtract.outer(np.arange(cells), np.arange(cells))
    if rng.integers(2):
        sigma = np.log(2) ** 0.5 / bandwidth / step
        kernel, options = ndtr((lags + 0.5) / sigma) - ndtr((lags - 0.5) / sigma), {"bandwidth": bandwidth}
        direct = 2 ** (-((np.pi / step / bandwidth) ** 2) / 2)
    else:  # it overshoots, and echoes one cell later
        kernel, direct = 1.3 * (lags == 0) - 0.3 * (lags == 1), 1.6
        options = {"transfer": lambda w: 1.3 - 0.3 * jnp.exp(-1j * w * step)}
    chosen = {"both": [True] * 3, "u": [True, True, False], "n": [False, False, True]}[on]

    def stated(change, duration):
        before = inner(change, duration)
        fine, dt = before.finer(pieces), np.full(cells, before.dt.sum() / cells)
        values = kernel @ (averaged := means(before.values, before.dt, dt))
        if on != "both":  # on the control's own grid, where detail within a cell has the gain `direct`
            values = direct * fine.values + means(values - direct * averaged, dt, fine.dt)
            values, dt = np.where(chosen, values, fine.values), fine.dt
        rows = np.searchsorted(edges(before.dt)[1:-1], middles(dt))
        rows[[0, -1]] = 0, -1
        values[:, 2] = np.maximum(values[:, 2], 0)
        rate = OPEN if on == "n" else before.rate  # u that is not filtered is left alone
        return limited(Stated(values, dt, before.low[rows], before.high[rows], rate))._replace(
            rate=before.rate
        )

    return lambda: controls.Filtered(control, oversample=pieces, on=on, **options), stated


WRAPPERS = [draw_free_duration, draw_frozen, draw_slew_limited, draw_mapped, draw_carriers, draw_filtered]


def check_nesting(seed):
    rng = np.random.default_rng(seed)
    control, stated = draw_samples(rng)
    for draw in rng.choice(WRAPPERS, rng.integers(2, 5), p=[0.12, 0.08, 0.2, 0.2, 0.1, 0.3]):
        make, statement = draw(rng, control, stated)
        try:
            statement(0, None)
        except InfeasibleError:
            with pytest.raises(ValueError, match="the slew `rate` is too low"):
                make()()
            break
        control, stated = make(), statement

    expected, change = stated(0, None), rng.normal(size=(SEGMENTS, 3))
    weights = rng.normal(size=expected.values.shape)

    def weighted(control):
        pulse = control()
        return (jnp.c_[pulse.u, pulse.n] * weights).sum(), pulse

    gradient, pulse = jax.jit(jax.grad(weighted, has_aux=True))(control)
    assert_close(pulse.dt, expected.dt, 1e-13)
    assert_close(np.c_[pulse.u, pulse.n], expected.values, 1e-11)
    slopes = np.concatenate([leaf for leaf in jax.tree.leaves(gradient) if leaf.ndim], 1)
    difference = (stated(1e-6 * change, None).values - stated(-1e-6 * change, None).values) / 2e-6
    assert_close((slopes * change[:, : slopes.shape[1]]).sum(), (difference * weights).sum(), 1e-6)


# Seed 167 puts a slew limit round two filters, on an uneven grid with pins.
@pytest.mark.parametrize("seed", [140, *(pytest.param(k, marks=pytest.mark.slow) for k in (167, *range(12)))])
def test_nested_wrappers_do_what_each_says(seed):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the filter passes detail|the grid|a carrier|keeping the control")
        check_nesting(seed)
