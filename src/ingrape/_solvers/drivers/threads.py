"""Blocks of a sweep's lanes on several cores. Each thread has its own queue in JAX, so calls overlap."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

A = TypeVar("A")
T = TypeVar("T")


def map_on_threads(function: Callable[[A], T], items: Sequence[A], threads: int) -> Iterator[T]:
    """The results, in order and on the host. The caller stores each while the later ones are computed."""
    if min(threads, len(items)) == 1:
        yield from jax.device_get(list(map(function, items)))
        return
    x64, device = jax.config.read("jax_enable_x64"), jax.config.values["jax_default_device"]

    def call(item: A) -> T:
        with jax.enable_x64(x64), jax.default_device(device):  # the caller's settings hold for its thread
            return jax.device_get(function(item))

    pool = ThreadPoolExecutor(threads, "ingrape-sweep")
    try:
        yield from pool.map(call, items)
    finally:
        pool.shutdown(cancel_futures=True)
