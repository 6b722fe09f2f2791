"""`ingrape run`."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._batching.tracing import as_solver
from .._files import results
from .._files.problems import ProblemFile
from .._files.pulses import save_pulse
from .._solvers.drivers.optimize import optimize
from .._solvers.drivers.slices import as_only_solve
from .._solvers.drivers.sweep import sweep
from .._solvers.result import Interrupted, Result, Status
from .._support.archive import read_archive, require_writable, write_text
from .._support.text import counted
from .gate_reports import echo_gate, gate_entries
from .runtime import DONE, FAILED, as_json_text, configure_jax, refuse_to_overwrite

_CHECKPOINT = "checkpoint.npz"
_OUTPUTS = ("result.npz", "pulse.csv", "summary.json", "summary.csv", "figure.png")
_UNFINISHED = (Status.interrupted, Status.time_limit, Status.max_steps)


def run(problem: Path, out: Path, resume: bool, force: bool, as_json: bool) -> int:
    if resume and force:
        raise ValueError("--resume goes on and --force starts again; give only one of them.")
    configure_jax()
    file, checkpoint = ProblemFile(problem), out / _CHECKPOINT
    for name in (*_OUTPUTS, _CHECKPOINT):
        require_writable(out / name)
    if resume and not checkpoint.exists() and _is_finished(file, out):
        return _report(json.loads((out / "summary.json").read_text()), out, as_json)
    if force:
        checkpoint.unlink(missing_ok=True)
    elif not (resume and checkpoint.exists()):
        advice = "Use --force to overwrite it" + (", or --resume to go on." if checkpoint.exists() else ".")
        refuse_to_overwrite((out / name for name in (*_OUTPUTS, _CHECKPOINT)), advice)

    try:
        with file.source.at("optimizer"):
            result = _solve(file, checkpoint)
    except Interrupted as interruption:
        result = interruption.result
    summary = _write(file, result, out)
    if not np.isin(result.status, _UNFINISHED).any():
        checkpoint.unlink()
    return _report(summary, out, as_json)


def _is_finished(file: ProblemFile, out: Path) -> bool:
    if not ((out / "result.npz").exists() and (out / "summary.json").exists()):
        return False
    _, arrays = read_archive(out / "result.npz", results.KIND, results.FORMAT)
    if not all(np.array_equal(arrays.get(name, ""), value) for name, value in _provenance(file).items()):
        raise ValueError(f"{out} holds the finished result of another problem. Use --force to overwrite it.")
    return True


def _provenance(file: ProblemFile) -> dict[str, Any]:
    """The problem file and every file that it names, so that a result is complete in itself."""
    contents = {
        f"problem_files/{index}": np.frombuffer(data, np.uint8)
        for index, data in enumerate(file.source.files.values())
    }
    return {"problem": file.text, "problem_file_names": np.array(list(file.source.files), str), **contents}


def _solve(file: ProblemFile, checkpoint: Path) -> Result:
    options = file.document.optimizer.model_dump(include={"tol", "gtol", "max_steps", "time_limit"})
    options |= {"progress": True, "checkpoint": checkpoint}
    if not file.axes.values:
        with as_only_solve():
            return optimize(*file.build(), file.optimizer, **options)
    return sweep(
        lambda indices: file.build(file.axes.at(indices)), file.axes.indices(), file.optimizer, **options
    )


def _lane_rows(columns: dict[str, np.ndarray], result: Result) -> list[dict[str, Any]]:
    table = {"lane": np.arange(len(result.value)), **columns, "value": result.value, "steps": result.steps}
    lists = {name: np.asarray(values).tolist() for name, values in table.items()}
    lists["status"] = [Status(code).name for code in np.asarray(result.status).tolist()]
    lists["evaluations"] = np.asarray(result.evaluations).tolist()
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def _write(file: ProblemFile, result: Result, out: Path) -> dict[str, Any]:
    """The result goes first, and the figure, which is the slowest and the easiest to redo, last."""
    columns = file.axes.columns() if file.axes.values else {}
    results.write_result(
        out / "result.npz",
        result,
        _provenance(file) | {f"sweep/{name}": values for name, values in columns.items()},
    )
    lane = result._best_index() if columns else None
    best = result if lane is None else result.lane(lane)
    status = Status(int(best.status))
    summary = {
        "value": best.value,
        "steps": best.steps,
        "evaluations": best.evaluations,
        "status": status.name,
        "message": status.message,
        "terms": best.terms,
    }
    summary["files"] = [name for name in _OUTPUTS if columns or name != "summary.csv"]
    if columns:
        rows = _lane_rows(columns, result)
        summary |= {"best_lane": lane, "statuses": Counter(row["status"] for row in rows), "lanes": rows}
        write_text(
            out / "summary.csv",
            "".join(",".join(map(str, cells)) + "\n" for cells in (rows[0], *map(dict.values, rows))),
        )
    else:
        (out / "summary.csv").unlink(missing_ok=True)  # left by an overwritten sweep
    save_pulse(out / "pulse.csv", best.pulse)
    place = {name: index[lane] for name, index in file.axes.indices().items()} if columns else {}
    posed, _ = file.build(file.axes.at(place))
    if np.isfinite(best.value):
        summary |= gate_entries(posed, file.members.values, best.pulse)
    text = as_json_text(summary)
    write_text(out / "summary.json", text + "\n")

    from .figures import draw_run  # noqa: PLC0415 - matplotlib is slow to load, so the work goes first

    members = posed._members()
    with as_solver():  # in which the engine has been traced already
        draw_run(out / "figure.png", members[len(members) // 2], best, result, columns)
    return json.loads(text)


def _report(summary: dict[str, Any], out: Path, as_json: bool) -> int:
    statuses = summary.get("statuses", {summary["status"]: 1})
    if as_json:
        click.echo(as_json_text(summary))
    else:
        if "lanes" in summary:
            counts = ", ".join(f"{count:,} {name}" for name, count in statuses.items())
            click.echo(
                f"{counted(len(summary['lanes']), 'lane')}: {counts}. "
                f"The best is lane {summary['best_lane']}."
            )
        loss = "not finite" if summary["value"] is None else f"{summary['value']:.6g}"
        click.echo(f"Loss {loss} after {counted(summary['steps'], 'step')}.")
        if len(summary["terms"]) > 1 and summary["value"] is not None:
            click.echo(
                "Its terms: "
                + ", ".join(f"{name} {value:.6g}" for name, value in summary["terms"].items())
                + "."
            )
        echo_gate(summary)
        click.echo(f"Stopped with status {summary['status']}. {summary['message']}")
        click.echo(f"Files in {out}: {', '.join(summary['files'])}.")
        if (out / _CHECKPOINT).exists():
            click.echo(
                "To go on, repeat the command with --resume, after raising any limit that was reached."
            )
    return (
        FAILED if summary["status"] == Status.nonfinite.name or Status.interrupted.name in statuses else DONE
    )
