"""Compiled calls on several threads. Each thread has its own queue in JAX, so that they overlap."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax

from .placement import default_device

A = TypeVar("A")
T = TypeVar("T")
Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]


@contextmanager
def on_threads(threads: int) -> Iterator[Map]:
    """A `map` that runs on so many threads, under the caller's settings of JAX."""
    if threads <= 1:
        yield map
        return
    x64, device = jax.config.read("jax_enable_x64"), default_device()

    def mapped(function: Callable[[A], T], items: Sequence[A]) -> Iterator[T]:
        def call(item: A) -> T:
            with jax.enable_x64(x64), jax.default_device(device):
                return function(item)

        return pool.map(call, items)

    pool = ThreadPoolExecutor(threads, "ingrape")
    try:
        yield mapped
    finally:
        pool.shutdown(cancel_futures=True)


def map_on_threads(function: Callable[[A], T], items: Sequence[A], threads: int) -> Iterator[T]:
    """The results, in order and on the host. The caller stores each while the later ones are computed."""
    if min(threads, len(items)) == 1:
        yield from jax.device_get(list(map(function, items)))
        return
    with on_threads(threads) as mapped:
        yield from mapped(lambda item: jax.device_get(function(item)), items)
