"""Each process's lanes of a sweep, joined into the whole."""

import io
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ...._support.arrays import is_key
from ...compiled.minimization import Outcome
from ...result import Status
from ..refinement import Sampled
from .hosts import Hosts
from .shares import Share


class SolvedLanes(NamedTuple):
    """Every array has a leading axis of lanes."""

    control: Any
    outcome: Outcome
    sampled: Sampled
    steps: np.ndarray
    evaluations: np.ndarray
    status: np.ndarray
    is_stored: np.ndarray
    """Whether a checkpoint has the lane as it is now."""
    code_differs: np.ndarray
    """Whether the guesses differ in more than their arrays, as far as the lane's process has seen."""
    history: np.ndarray


def _as_bytes(array: np.ndarray) -> np.ndarray:
    """The array's raw bytes, since NumPy could not store such types as bfloat16."""
    return np.frombuffer(array.tobytes(), np.uint8)


def _packed(arrays: list[np.ndarray]) -> bytes:
    np.savez(buffer := io.BytesIO(), *map(_as_bytes, arrays))
    return buffer.getvalue()


def _shape(like: np.ndarray, lanes: int) -> tuple[int, ...]:
    """An array's shape for so many lanes. A guess's parameters have been emptied, and stay so."""
    return (lanes if len(like) else 0, *like.shape[1:])


def _unpacked(payload: bytes, like: list[np.ndarray], lanes: int, host: int) -> list[np.ndarray]:
    """Another host's arrays. The last is the history, whose width differs between hosts."""
    shapes = [*(_shape(array, lanes) for array in like[:-1]), (lanes, -1)]
    try:
        with np.load(io.BytesIO(payload)) as stored:
            parts = zip(stored.values(), like, shapes, strict=True)
            return [np.frombuffer(data, array.dtype).reshape(shape) for data, array, shape in parts]
    except ValueError:
        raise ValueError(
            f"host {host} has solved another sweep. Every process must make the same call to `sweep`."
        ) from None


def _unknown(like: list[np.ndarray], lanes: int) -> list[np.ndarray]:
    return [
        np.full(_shape(array, lanes), np.nan if eqx.is_inexact_array(array) else 0, array.dtype)
        for array in like
    ]


def gathered(own: SolvedLanes, share: Share, hosts: Hosts, count: int) -> tuple[SolvedLanes, list[str]]:
    """All lanes, and why any are missing. Those are NaN, with the status `interrupted`."""
    numbers, rest = eqx.partition(own, eqx.is_array)
    leaves, structure = jax.tree.flatten(numbers)
    arrays = [np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf) for leaf in leaves]
    payloads, causes = hosts.exchange(_packed(arrays))
    parts, is_missing = [], []
    for host in range(share.processes):
        lanes, is_own = len(Share(host, share.processes).lanes(count)), host == share.process
        is_missing += [not is_own and host not in payloads] * lanes
        if host in payloads:
            parts.append(_unpacked(payloads.pop(host), arrays, lanes, host))
        else:
            parts.append(arrays if is_own else _unknown(arrays, lanes))
    width = max(part[-1].shape[1] for part in parts)
    for part in parts:
        part[-1] = np.pad(part[-1], [(0, 0), (0, width - part[-1].shape[1])], "edge")
    joined = [np.concatenate(column)[:count] for column in zip(*parts, strict=True)]
    joined = [
        jax.random.wrap_key_data(jax.device_put(array), impl=jax.random.key_impl(leaf))
        if is_key(leaf)
        else array
        for array, leaf in zip(joined, leaves, strict=True)
    ]
    whole = eqx.combine(jax.tree.unflatten(structure, joined), rest)
    whole.status[is_missing[:count]] = Status.interrupted
    return whole, causes
