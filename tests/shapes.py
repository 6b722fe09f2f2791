"""Every built-in control and wrapper, beside its true shape in NumPy. In each, n touches 0."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import BSpline
from scipy.special import ndtr

import ingrape as ig
from ingrape import controls

T = 3.0
U, N = (
    np.random.default_rng(0).uniform(-1.5, 1.5, (12, 2)),
    np.array([0, 0, 2, 0.5, 0, 0, 1, 0, 3, 0, 0, 1.0]),
)
UNEVEN = np.array([0, 0.4, 1.1, 1.5, 1.8, 2.5, 3])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)


class Case(NamedTuple):
    control: ig.Control
    shape: Callable
    """From one time to (u, n)."""
    stops: np.ndarray = np.linspace(0, T, 13)


def steps(edges, u, n):
    def shape(t):
        segment = np.searchsorted(edges, t, "right") - 1
        return (u[segment], n[segment]) if 0 <= segment < len(u) else (0 * u[0], 0 * n[0])

    return shape


def piecewise(count, duration=T):
    control = ig.PiecewiseConstant(U[:count], N[:count], duration=duration)
    return Case(control, steps(edges := np.linspace(0, duration, count + 1), U[:count], N[:count]), edges)


def uneven():
    return Case(ig.PiecewiseConstant(U[:6], N[:6], times=UNEVEN), steps(UNEVEN, U[:6], N[:6]), UNEVEN)


def formula(t, p, xp=jnp):
    return p[0] * xp.array([xp.sin(3 * t), xp.cos(2 * t + p[1])]), 2 * xp.sin(2 * t - 1) ** 2


def parametric(segments=12, duration=T):
    control = controls.Parametric(formula, np.array([1.5, 0.3]), duration=duration, segments=segments)
    return Case(control, lambda t: formula(t, [1.5, 0.3], np), np.linspace(0, duration, segments + 1))


def spline():
    curve = BSpline(np.r_[[0] * 3, np.linspace(0, T, 4), [T] * 3], np.c_[U[:6], N[:6]], 3)
    control = controls.Spline(U[:6], N[:6], duration=T, segments=12)
    return Case(control, lambda t: np.split(np.sin(np.pi * t / T) * curve(t), [2]))


def fourier():
    def shape(t):
        x = 2 * np.pi * t / T
        return np.array([1, np.sin(x), np.cos(x)]) @ U[:3], 1 + np.cos(x)

    return Case(controls.Fourier(U[:3], [1, 0, 1], duration=T, segments=12, envelope=None), shape)


def neural():
    system = ig.System(np.eye(2), [np.eye(2)] * 2, baths=[[np.eye(2)]])
    control = controls.Neural(system, duration=T, segments=12, width=4, depth=1, u_scale=3)
    (first, bias), (second, offset) = ((np.array(x.weight), np.array(x.bias)) for x in control.layers)

    def shape(t):
        outputs = second @ np.tanh(first[:, 0] * (8 * t / T - 4) + bias) + offset
        return 3 * outputs[:2], np.log1p(np.exp(outputs[2]))

    return Case(control, shape)


def polar():
    u = abs(U[:, :1]) * np.c_[np.cos(U[:, 1]), np.sin(U[:, 1])]
    return Case(controls.Polar(abs(U[:, 0]), U[:, 1], n=N, duration=T), steps(np.linspace(0, T, 13), u, N))


def thermal():
    control = controls.Thermal(ig.Qubit(1.0, 0.1, 0.1), U, temperature=N + 0.5, duration=T)
    return Case(control, steps(np.linspace(0, T, 13), U, 1 / np.expm1(1 / (N + 0.5))))


def spectral():
    control = controls.Spectral(ig.Qubit(1.0, 0.1, 0.1), U, heights=N, centres=[2], widths=[1], duration=T)
    return Case(control, steps(np.linspace(0, T, 13), U, N * np.exp(-0.5)))


def carriers(inner):
    def shape(t):
        (i, q), n = inner.shape(t)
        return np.array([i * np.cos(4 * t) - q * np.sin(4 * t), i * np.sin(4 * t) + q * np.cos(4 * t)]), n

    return Case(controls.Carriers(inner.control, [[4.0]], oversample=2), shape, inner.stops)


def mapped(inner):
    def function(t, u, n, xp=jnp):
        return xp.tanh(u) * xp.cos(t) + 0.1 * n, n * u[0] ** 2

    control = controls.Mapped(inner.control, function, oversample=2)
    return Case(control, lambda t: function(t, *inner.shape(t), np), inner.stops)


def held(inner):
    samples = [inner.shape(t) for t in (inner.stops[1:] + inner.stops[:-1]) / 2]
    return Case(controls.Held(inner.control), steps(inner.stops, *zip(*samples, strict=True)), inner.stops)


def stretched(inner, factor):
    free = controls.FreeDuration(inner.control)
    longer = eqx.tree_at(lambda control: control.duration, free, factor * free.duration)
    return Case(longer, lambda t: inner.shape(t / factor), factor * inner.stops)


def convolved(inner, impulse, t, until):
    """∫ impulse(t − s)·(u, n)(s) ds over the pulse up to `until`, by Gauss's rule between its stops."""
    ends = np.minimum(inner.stops, max(until, 0))
    times = (ends[:-1, None] + np.diff(ends)[:, None] * (1 + NODES) / 2).ravel()
    weights = (np.diff(ends)[:, None] * WEIGHTS / 2).ravel() * impulse(t - times)
    return sum((w * np.r_[*inner.shape(s)] for w, s in zip(weights, times, strict=True) if w), np.zeros(3))


def gaussian(inner):
    sigma = np.log(2) ** 0.5 / 5
    values = np.array([np.r_[*inner.shape(t)] for t in (inner.stops[1:] + inner.stops[:-1]) / 2])
    control = controls.Filtered(inner.control, 5.0, oversample=2)
    return Case(control, lambda t: np.split(-np.diff(ndtr((t - inner.stops) / sigma)) @ values, [2]))


def transfer(inner):
    values = np.array([np.r_[*inner.shape(t)] for t in (inner.stops[1:] + inner.stops[:-1]) / 2])
    control = controls.Filtered(inner.control, transfer=lambda w: 1 / (1 + 0.3j * w), oversample=2)
    return Case(
        control, lambda t: np.split(np.diff(np.expm1(-np.maximum(t - inner.stops, 0) / 0.3)) @ values, [2])
    )


def line(inner, oversample, delay=0.0, tail=0.0):
    """It overshoots by a fifth. Its impulse response is 1.2·δ(t) − 0.1·exp(−t/2)."""

    def shape(t):
        slow = convolved(inner, lambda lag: -0.1 * np.exp(-(lag - delay) / 2), t, t - delay)[:2]
        direct = inner.shape(t - delay)[0] * (0 < t - delay < inner.stops[-1])
        return 1.2 * direct + slow, inner.shape(t)[1] * (t < inner.stops[-1])

    def response(w):
        return (1 + 2.4j * w) / (1 + 2j * w) * np.exp(-1j * w * delay)

    control = controls.Line(inner.control, response, oversample=oversample, tail=tail)
    stops = np.unique(np.r_[inner.stops, inner.stops + delay, inner.stops[-1] + tail].round(12))
    return Case(control, shape, stops[stops <= inner.stops[-1] + tail])


def _around(wrap, inner):
    return inner._replace(control=wrap(inner.control))


SMOOTH = {
    "Parametric": parametric,
    "Spline": spline,
    "Fourier": fourier,
    "Neural": neural,
    "Carriers on steps": lambda: carriers(piecewise(6)),
    "Carriers on a shape": lambda: carriers(parametric(6)),
    "Carriers, stretched": lambda: carriers(stretched(parametric(6), 1.2)),
    "Mapped steps": lambda: mapped(uneven()),
    "Mapped shape": lambda: mapped(parametric(6)),
    "Filtered": lambda: gaussian(piecewise(6)),
    "Filtered, uneven": lambda: gaussian(uneven()),
    "Filtered, stretched": lambda: stretched(gaussian(piecewise(6)), 0.8),
    "Filtered by a transfer": lambda: transfer(piecewise(6)),
    "Line": lambda: line(piecewise(5, 2.5), 2, tail=0.5),
    "Line, delayed": lambda: line(held(parametric(5, 2.5)), 1, 0.37, 0.5),
    "Line, uneven": lambda: line(uneven(), 2),
    "Line on a shape": lambda: line(parametric(6), 1, 0.37),
    "FreeDuration": lambda: stretched(spline(), 1.3),
    "Frozen": lambda: _around(lambda control: controls.Frozen(control, lambda c: c.u[1]), spline()),
    "SlewLimited": lambda: _around(lambda control: controls.SlewLimited(control, 5.0), parametric()),
}
STEPS = {
    "PiecewiseConstant": lambda: piecewise(12),
    "Polar": polar,
    "Thermal": thermal,
    "Spectral": spectral,
    "Held": lambda: held(parametric()),
}
