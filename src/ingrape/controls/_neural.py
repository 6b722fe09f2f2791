"""A neural network from time to the controls."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._model.inputs import ArrayInput, as_count, as_key, as_positive
from .._model.pulses.control import Scales
from .._model.pulses.fixed import Fixed
from .._model.systems.system import AbstractSystem, check_system
from .._support.arrays import AnyArray, in_full_precision
from .._support.recording import self_contained
from ._bounds import BoundsInput
from ._grid import Grid, SmoothControl, filled


@self_contained
class Neural(SmoothControl):
    """A multilayer perceptron f with tanh units, sampled at the segments' midpoints. Its weights are trained.

        u(t) = u_scale·f_u(t/T),   n(t) = n_scale·softplus(f_n(t/T))

    Args:
        system: Gives the numbers of controls, K and B.
        duration: The total time T, split evenly.
        segments: The number of segments, M.
        times: Instead of those two, the M + 1 edges.
        seed: An integer or a JAX key for the first weights.
        width: Units in each hidden layer.
        depth: The number of hidden layers.
        u_scale: The u that an output of 1 stands for.
        n_scale: The same for n.
        u_bounds: `(low, high)` for u, each a number, (K,) or (M, K); or K pairs. Equal sides pin a value.
        n_bounds: The same for n.

    Examples:
        >>> import ingrape as ig
        >>> ig.controls.Neural(ig.Qubit(1.0, 0.1, 0.01), duration=5.0, segments=10, width=8)()
        Pulse(10 segments, u: (10, 1), n: (10, 1))
    """

    layers: tuple[eqx.nn.Linear, ...]
    _units: Fixed[tuple[AnyArray, AnyArray]]
    _drives: int = eqx.field(static=True)

    def __init__(
        self,
        system: AbstractSystem,
        *,
        duration: ArrayInput | None = None,
        segments: int | None = None,
        times: ArrayInput | None = None,
        seed: int | PRNGKeyArray = 0,
        width: int = 32,
        depth: int = 2,
        u_scale: ArrayInput = 1.0,
        n_scale: ArrayInput = 1.0,
        u_bounds: BoundsInput = None,
        n_bounds: BoundsInput = None,
    ) -> None:
        self._drives, baths = check_system(system).num_drives, system.num_baths
        sizes = [1, *[as_count(width, "width")] * as_count(depth, "depth", least=0), self._drives + baths]
        keys = jax.random.split(as_key(seed), len(sizes) - 1)
        self.layers = tuple(
            eqx.nn.Linear(sizes[index], sizes[index + 1], key=key) for index, key in enumerate(keys)
        )
        self._units = Fixed(
            (as_positive(u_scale, "u_scale", ndim=0), as_positive(n_scale, "n_scale", ndim=0))
        )
        self._grid = Grid(duration, times, segments=segments)
        self._bound(u_bounds, self._drives, n_bounds, baths)

    @in_full_precision
    def _outputs(self, fraction: Float[Array, ""]) -> Float[Array, " K+B"]:
        values = 8 * fraction[None] - 4  # wide enough that the first layer's tanh bends within the pulse
        for layer in self.layers[:-1]:
            values = jnp.tanh(layer(values))
        return self.layers[-1](values)

    def natural_step_sizes(self, scales: Scales) -> Self | None:
        """A saturated unit has little effect for the moment, but its weights must not take long steps."""
        if type(self) is not Neural:
            return None
        u_scale, n_scale = (jnp.asarray(unit, scales.dt.dtype) for unit in self._units.value)
        outputs = jnp.concatenate([scales.u / u_scale, scales.n / n_scale])
        *hidden, last = jax.tree.map(jnp.ones_like, self.layers)
        last = filled(last, weight=outputs[:, None], bias=outputs)
        return eqx.tree_at(lambda network: network.layers, self, (*hidden, last))

    @property
    def _dtype(self) -> np.dtype:
        return self.layers[0].weight.dtype

    def _values(self, times: Float[Array, " T"], duration: Float[Array, ""]) -> tuple[Array, Array]:
        outputs = jax.vmap(self._outputs)(times / duration)
        u_scale, n_scale = (jnp.asarray(unit, outputs.dtype) for unit in self._units.value)
        return u_scale * outputs[:, : self._drives], n_scale * jax.nn.softplus(outputs[:, self._drives :])
