"""`ingrape check`."""

import os
import platform
import time
from collections import Counter
from importlib.metadata import version
from typing import Any, NamedTuple

import click
import jax
import numpy as np

from .._support.memory import device_memory
from .._support.placement import present_devices
from .._support.text import byte_size, counted
from .._transforms.platforms import count_cores, for_accelerator
from .._version import __version__
from .device_checks import CHECKS
from .runtime import DONE, FAILED, as_json_text

# In float32 a product in TF32, with its three digits, would fail. A solve stops at a tenth of these or less.
_LIMITS = {"float64": 1e-9, "float32": 1e-4}
_SETTINGS = ("XLA_FLAGS", "JAX_PLATFORMS", "JAX_DEFAULT_MATMUL_PRECISION", "NVIDIA_TF32_OVERRIDE")
_COLUMNS = "{:<16}{:<11}{:>9}{:>8}{:>13}{:>13}  {}"


class _Row(NamedTuple):
    name: str
    precision: str
    error: float = np.nan
    first_seconds: float = np.nan
    warm_seconds: float = np.nan
    failure: str | None = None
    """What it raised, if anything."""

    @property
    def limit(self) -> float:
        return _LIMITS[self.precision]

    @property
    def passed(self) -> bool:
        return bool(self.error <= self.limit)

    def __str__(self) -> str:
        numbers = f"{self.error:.1e}", f"{self.limit:.0e}", f"{self.first_seconds:.2f} s"
        verdict = "ok" if self.passed else f"FAILED {self.failure or ''}".rstrip()
        return _COLUMNS.format(
            self.name, self.precision, *numbers, f"{1e3 * self.warm_seconds:.2f} ms", verdict
        )


def _machine() -> dict[str, str]:
    """Nothing here names the user or the host, since it is meant for a public report."""
    devices = present_devices()
    kinds = Counter(f"{device.device_kind} ({device.platform})" for device in devices)
    return {
        "versions": f"ingrape {__version__}, "
        + "".join(f"{name} {version(name)}, " for name in ("jax", "jaxlib", "numpy", "scipy"))
        + f"Python {platform.python_version()}",
        "host": f"{platform.system()} {platform.machine()}, {counted(count_cores(), 'core')}",
        "devices": ", ".join(f"{count} × {kind}" for kind, count in kinds.items()),
        "runtime": " ".join(devices[0].client.platform_version.split()),
        "memory": byte_size(device_memory()),
        "schedule": "accelerator" if for_accelerator() else "cpu",
    } | {name: os.environ[name] for name in _SETTINGS if name in os.environ}


def _measure(name: str, precision: str) -> _Row:
    """An error in one check is its result, so that the report has all of the others."""
    try:
        with jax.enable_x64(precision == "float64"):
            made, seconds, found = CHECKS[name](), [], None
            for _ in range(3):
                start = time.perf_counter()
                found = jax.block_until_ready(made.run())
                seconds.append(time.perf_counter() - start)
            return _Row(name, precision, float(made.error(found)), seconds[0], min(seconds[1:]))
    except Exception as error:
        return _Row(name, precision, failure=f"{type(error).__name__}: {' '.join(str(error).split()):.300}")


def check(as_json: bool) -> int:
    """It keeps no compiled code, so that the first times are those of this device's compiler."""

    def show(line: Any) -> None:
        click.echo(line, err=as_json)

    machine, rows = _machine(), []
    for name, value in machine.items():
        show(f"{name}: {value}")
    show(
        "\n" + _COLUMNS.format("check", "precision", "error", "limit", "first call", "warm call", "").rstrip()
    )
    for precision in _LIMITS:
        for name in CHECKS:
            rows.append(_measure(name, precision))
            show(rows[-1])
    failed = sum(not row.passed for row in rows)
    show(
        f"\n{failed} of {len(rows)} checks FAILED."
        if failed
        else f"\nAll {len(rows)} checks agree with SciPy."
    )
    if as_json:
        entries = [row._asdict() | {"limit": row.limit, "passed": row.passed} for row in rows]
        click.echo(as_json_text({"passed": not failed, "machine": machine, "checks": entries}))
    return FAILED if failed else DONE
