"""Which devices work runs on. As in JAX, committed inputs decide, and otherwise `jax.default_device`."""

from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from .arrays import is_key, is_traced
from .jax_internals import Tracer

T = TypeVar("T")


def default_device() -> Any:
    """The device or the platform that `jax.default_device` names, or None."""
    return jax.default_device.value


def present_devices() -> tuple[Any, ...]:
    """The device that `jax.default_device` names, or else all of this process's on the default platform."""
    chosen = default_device()
    return (chosen,) if isinstance(chosen, jax.Device) else tuple(jax.local_devices(backend=chosen))


def present_platform() -> str:
    chosen = default_device() or jax.default_backend()
    return getattr(chosen, "platform", chosen)


def _is_committed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer) and leaf.committed


def names_a_mesh(array: Any) -> bool:
    """Whether the array's type names a mesh, so that a function which captured it can run nowhere else."""
    return _is_committed(array) and bool(jax.typeof(array).sharding.mesh.explicit_axes)


def _replicated(sharding: Sharding) -> Sharding:
    if isinstance(sharding, NamedSharding):
        return NamedSharding(sharding.mesh, PartitionSpec())
    if sharding.is_fully_replicated:
        return sharding
    devices = sorted(sharding.device_set, key=lambda device: device.id)
    return NamedSharding(Mesh(np.array(devices), ("devices",)), PartitionSpec())


class Placement(NamedTuple):
    """Where some inputs are committed, if they are."""

    sharding: Sharding | None = None
    on_mesh: bool = False
    """Whether the work runs on the whole of that sharding's mesh, since a user's code may name it."""

    @staticmethod
    def of_context() -> "Placement":
        """The placement that `jax.set_mesh` has set."""
        if not jax.sharding.get_abstract_mesh().empty:
            with suppress(ValueError):  # JAX does not tell it under a transformation
                return Placement(NamedSharding(jax.sharding.get_mesh(), PartitionSpec()))
        return Placement()

    @staticmethod
    def of(inputs: Any) -> "Placement":
        """The placement of these inputs. Replicated arrays follow one that is on some of their devices."""
        found = Placement()
        for leaf in filter(_is_committed, jax.tree.leaves(inputs)):
            found = found.joined(Placement(_replicated(leaf.sharding)))
        return found

    def joined(self, other: "Placement") -> "Placement":
        if self.sharding is None or other.sharding is None:
            return other if self.sharding is None else self
        ours, theirs = self.sharding.device_set, other.sharding.device_set
        if not (ours <= theirs or theirs <= ours):
            names = (", ".join(sorted(map(str, devices))) for devices in (ours, theirs))
            raise ValueError(
                "some inputs are committed to {:.60} and others to {:.60}. Move the problem and the control "
                "to one place with `jax.device_put`.".format(*names)
            )
        return self if ours <= theirs else other

    @property
    def devices(self) -> tuple[Any, ...]:
        """This process's devices among them."""
        if self.sharding is None:
            return present_devices()
        return tuple(sorted(self.sharding.addressable_devices, key=lambda device: device.id))

    @contextmanager
    def as_default(self) -> Iterator[None]:
        """Inside, the first of the devices is the one that is scheduled, checked and compiled for."""
        if self.sharding is None:
            yield
            return
        mesh = getattr(self.sharding, "mesh", None) if self.on_mesh else None
        changes_mesh = mesh is not None or Placement.of_context().sharding is not None
        with jax.default_device(self.devices[0]), jax.set_mesh(mesh) if changes_mesh else nullcontext():
            yield

    def put(self, results: Any) -> Any:
        """The results on the device. They are committed if the inputs were, so the two work together."""

        def placed(array: Any) -> Any:
            if self.sharding is None or self.sharding.is_fully_addressable:
                return jax.device_put(array, self.sharding)
            # `device_put` would wait for the other processes, to compare their numbers.
            return jax.make_array_from_callback(array.shape, self.sharding, lambda _: array)

        return jax.tree.map(lambda leaf: placed(leaf) if eqx.is_array(leaf) else leaf, results)


def uncommitted(tree: T) -> T:
    """The tree with each committed array on the default device, from where any program may take it."""

    def moved(leaf: Any) -> Any:
        if not _is_committed(leaf):
            return leaf
        if is_key(leaf):
            return jax.random.wrap_key_data(moved(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))
        return jax.device_put(np.asarray(leaf))

    return jax.tree.map(moved, tree)


def compiling_for() -> Hashable:
    """All in the caller's context that a compiled program is tied to."""
    return jax.config.read("jax_enable_x64"), present_devices(), Placement.of_context()


def on_device_of(*inputs: Any) -> AbstractContextManager[None]:
    """A context for a call that JAX runs where its inputs are. While they are traced, that is not known."""
    leaves = jax.tree.leaves(inputs)
    committed = [] if is_traced(leaves) else list(filter(_is_committed, leaves))
    return jax.default_device(Placement.of(committed[0]).devices[0]) if committed else nullcontext()
