"""The measurements as Markdown tables and a plot. Run as a module, it plots the table of a Markdown page."""

import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

Measurements = dict[str, dict[str, dict[str, Any]]]
OURS = "ingrape"
_STYLES = {
    OURS: ("o", "#0072B2"),
    "plain JAX": ("s", "#E69F00"),
    "qutip-qtrl": ("^", "#009E73"),
    "dynamiqs": ("D", "#CC79A7"),
    "ingrape's Qubit": ("x", "#000000"),
    "ingrape on one core": ("+", "#D55E00"),
    'engine "expm"': ("v", "#56B4E9"),
    "filter_functions": (">", "#D55E00"),
    "QuTiP": ("<", "#009E73"),
    "the calm batch": ("1", "#000000"),
    "one more drive": ("2", "#000000"),
}


def as_time(seconds: float) -> str:
    number, unit = (seconds, "s") if seconds >= 0.9995 else (seconds * 1e3, "ms")
    return f"{number:.0f} {unit}" if number >= 99.5 else f"{number:.3g} {unit}"


def as_ratio(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 99.5 else f"{ratio:.3g}×"


def _memory(facts: dict[str, Any]) -> str:
    on_device = f" + {facts['device_megabytes']:,.0f} MB on the device" if "device_megabytes" in facts else ""
    return f"{facts['megabytes']:,.0f} MB{on_device}"


def _accuracy(facts: dict[str, Any]) -> str:
    if "solved" in facts:
        return f"{facts['solved']:,} of {facts['attempted']:,} solved"
    return f"{facts['error']:.0e}" if "error" in facts else "not checked"


def as_table(header: list[str], rows: list[list[str]]) -> str:
    return (
        "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows]) if rows else ""
    )


def _setting(results: Measurements) -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    devices = ", ".join(sorted({tools[OURS]["device"] for tools in results.values()})) or "the default"
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "qutip", "qutip-qtrl", "dynamiqs", "filter_functions")
    )
    return (
        f"Device: {devices}. Host: {os.cpu_count()} cores of {names[0] if names else platform.machine()}. "
        f"Python {platform.python_version()}, {packages}.\n"
    )


def markdown(results: Measurements, processes: dict[str, float], peer: Any) -> str:
    def figures(facts: dict[str, Any], *first_ratio: str) -> list[str]:
        return [as_time(facts["first"]), *first_ratio, _memory(facts), _accuracy(facts)]

    compared, grown = [], []
    for name, tools in results.items():
        ours, base = tools[OURS], results.get(name.split(",")[0])
        if "," in name:
            growth = as_ratio(ours["warm"] / base[OURS]["warm"]) if base else ""
            grown.append([name, as_time(ours["warm"]), growth, *figures(ours)])
            continue
        for who, facts in tools.items():
            warm, first = (
                "" if who == OURS else as_ratio(facts[key] / ours[key]) for key in ("warm", "first")
            )
            compared.append(
                [f"**{name}**" * (who == OURS), who, as_time(facts["warm"]), warm, *figures(facts, first)]
            )
    shared = ["First call", "Peak memory", "Error"]
    tables = [
        as_table(
            ["Workload", "Tool", "Warm", "Over ingrape's", shared[0], "Over ingrape's", *shared[1:]], compared
        ),
        as_table(["ingrape on more work", "Warm", "Growth", *shared], grown),
        as_table(
            ["Process", "Start to exit", "Over qutip-qtrl's"],
            [[name, as_time(seconds), as_ratio(seconds / peer)] for name, seconds in processes.items()],
        ),
    ]
    return "\n".join([_setting(results), *filter(None, tables)])


def draw(results: Measurements, path: Path) -> None:
    from matplotlib.figure import Figure

    names = [name for name in results if "," not in name]
    figure = Figure(figsize=(9, 1.3 + 0.22 * len(names)), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, key, title in zip(axes, ("warm", "first"), ("Warm call", "First call"), strict=True):
        for who, (marker, colour) in _STYLES.items():
            rows = [row for row, name in enumerate(names) if who in results[name]]
            ax.plot([results[names[row]][who][key] for row in rows], rows, marker, color=colour, label=who)
        ax.set(xscale="log", xlabel="seconds (less is better)", title=title)
        ax.set_yticks(range(len(names)), names)
        ax.grid(alpha=0.3)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def read_times(page: str) -> Measurements:
    """The warm and first times in the first table that `markdown` wrote."""
    time, results = r"([\d.]+) (m?)s", {}
    table = page[page.index("| Workload | Tool |") :].split("\n\n")[0]
    for name, tool, *times in re.findall(
        rf"^\| (.*?) \| (.*?) \| {time} \| .*? \| {time} \|", table, re.MULTILINE
    ):
        tools = results.setdefault(name.strip("*"), {}) if name else results[next(reversed(results))]
        warm, first = (float(number) * (1e-3 if milli else 1) for number, milli in (times[:2], times[2:]))
        tools[tool] = {"warm": warm, "first": first}
    return results


if __name__ == "__main__":
    draw(read_times(Path(sys.argv[1]).read_text("utf-8")), Path(sys.argv[2]))
