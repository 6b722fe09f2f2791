"""Blocks of a sweep's lanes on several cores. Each thread has its own queue in JAX, so calls overlap."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

A = TypeVar("A")
T = TypeVar("T")


def map_on_threads(function: Callable[[A], T], items: Sequence[A], threads: int) -> list[T]:
    """The results, in order and on the host."""
    if min(threads, len(items)) == 1:
        return jax.device_get(list(map(function, items)))
    x64 = jax.config.read("jax_enable_x64")

    def call(item: A) -> T:
        with jax.enable_x64(x64):  # the caller may have set it for its own thread alone
            return jax.device_get(function(item))

    pool = ThreadPoolExecutor(threads, "ingrape-sweep")
    try:
        return list(pool.map(call, items))
    finally:
        pool.shutdown(cancel_futures=True)
