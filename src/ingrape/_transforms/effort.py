"""How hard XLA works on a program. On a CPU, compiling a small one takes far longer than running it."""

from enum import Enum
from functools import cache
from typing import Any

import jax

from .._support.placement import present_platform

Options = dict[str, Any]


class Effort(Enum):
    """The value is LLVM's level of optimisation. Each gives the same numbers but for rounding."""

    least = 0
    """For closed forms, which then take up to twice as long. A series would take ten times as long."""
    light = 1
    """A series takes up to half as long again."""
    full = 3

    def options(self) -> Options:
        if present_platform() != "cpu":
            return {}
        # The older emitter's code is as fast, and takes half of the time and a third of the memory to make.
        options: Options = {"xla_cpu_use_fusion_emitters": False}
        if self is not Effort.full and not jax.config.values.get("jax_disable_most_optimizations"):
            options |= {
                "xla_backend_optimization_level": self.value,
                "xla_llvm_disable_expensive_passes": True,
                "xla_cpu_parallel_codegen_split_count": 1,
            }
        return known_options(options)


@cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def known_options(options: Options) -> Options:
    """XLA's options change between its versions, so any that it refuses is left out."""
    return options if _are_known(*options.items()) else dict(filter(_are_known, options.items()))


def on_one_thread() -> Options:
    """For a program that runs beside others, with which it fills the cores."""
    options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_multi_thread_eigen": False}
    return known_options(options) if present_platform() == "cpu" else {}
