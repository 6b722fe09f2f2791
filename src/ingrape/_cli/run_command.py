"""`ingrape run`."""

import hashlib
import json
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._files.problems.problem_file import ProblemFile
from .._solvers.drivers.checkpoints.checkpoint import Afresh, MismatchedCheckpoint
from .._solvers.drivers.distributed.hosts import own_share
from .._solvers.drivers.distributed.message_store import MessageStore
from .._solvers.drivers.distributed.shares import stored_shares
from .._solvers.drivers.optimize import solve
from .._solvers.drivers.options import Options
from .._solvers.drivers.sweep import solve_lanes
from .._solvers.result import Interrupted, LostHost, Result, Status
from .._support.archive import require_writable
from .._support.signals import holding_signals
from .._support.text import counted
from . import cluster
from .outputs import OUTPUTS, Outputs, is_finished
from .reports import echo_gate, echo_sampling_error
from .runtime import DONE, FAILED, as_json_text, configure_jax, holding_folder, refuse_to_overwrite

_CHECKPOINT = "checkpoint.npz"
_KEEP = "Nothing has been changed: give this run another --out."
_UNFINISHED = (Status.interrupted, Status.time_limit, Status.max_steps)


def _checkpoints(out: Path) -> list[Path]:
    return [share.path(out / _CHECKPOINT) for share in stored_shares(out / _CHECKPOINT)]


class _Run:
    """The first process holds the folder and writes the results."""

    def __init__(self, problem: Path, out: Path, resume: bool, force: bool, stack: ExitStack) -> None:
        self._problem, self._out, self._resume, self._force, self._stack = problem, out, resume, force, stack
        self._store: MessageStore | None = None

    def prepare(self) -> bool:
        """Whether there is work to do."""
        self.file, out = ProblemFile(self._problem), self._out
        if own_share().process:
            return True
        for name in (*OUTPUTS, _CHECKPOINT):
            require_writable(out / name)
        self._stack.enter_context(holding_folder(out, "Processes that share a sweep need --distributed."))
        cluster.remove_stale_stores(out)
        checkpoints = _checkpoints(out)
        if self._resume and not checkpoints and is_finished(self.file, out):
            return False
        if not (self._force or (self._resume and checkpoints)):
            advice = (
                "Use --resume to go on, or another --out." if checkpoints else "Use --force to overwrite it."
            )
            refuse_to_overwrite([*(out / name for name in OUTPUTS), *checkpoints], advice)
        if (
            self._resume
            and not self.file.axes.values
            and checkpoints
            and out / _CHECKPOINT not in checkpoints
        ):
            raise ValueError(f"{out} holds the checkpoints of a sweep. {_KEEP}")
        return True

    def prepare_together(self) -> bool:
        def describe() -> str:
            if not self.file.axes.values:
                raise ValueError(
                    f"--distributed shares the lanes of a [sweep], but {self._problem} has none."
                )
            parts = [self.file.text, self.file.source.files, self._resume, self._force]
            return hashlib.sha256(repr(parts).encode()).hexdigest()

        has_work = cluster.agree(self.prepare)[0]
        is_same = len(set(cluster.agree(describe))) == 1
        store = cluster.move_to_folder(self._out)
        if not (is_same and has_work) or own_share().processes == 1:
            store.clear()
        if not is_same:
            raise ValueError("every process must get the same problem file and flags, but they differ.")
        self._store = store
        return has_work

    def solve(self) -> tuple[Result, str | None]:
        """The result, and why any lanes are missing from it."""
        checkpoint = self._out / _CHECKPOINT
        try:
            with self.file.source.at("optimizer"):
                return _solve(self.file, Afresh(checkpoint) if self._force else checkpoint, self._store), None
        except Interrupted as interruption:
            return interruption.result, interruption.cause if isinstance(interruption, LostHost) else None
        except ValueError as error:
            if isinstance(foreign := error.__cause__, MismatchedCheckpoint):
                raise ValueError(f"{foreign.cause} {_KEEP}") from None
            raise


def run(
    problem: Path, out: Path, resume: bool, force: bool, as_json: bool, distributed: bool, **place: Any
) -> int:
    if resume and force:
        raise ValueError("--resume goes on and --force starts again; give only one of them.")
    configure_jax()
    if distributed := distributed or any(value is not None for value in place.values()):
        cluster.join(**place)
    with ExitStack() as stack:
        job, is_first = _Run(problem, out, resume, force, stack), not own_share().process
        if not (job.prepare_together() if distributed else job.prepare()):
            return _report(json.loads((out / "summary.json").read_text()), out, as_json) if is_first else DONE
        stack.enter_context(holding_signals(lend=True))
        result, loss = job.solve()
        if loss is not None:
            click.echo(
                f"error: {loss}. The work so far is kept in {out}. To go on, repeat the command with "
                "--resume, on any number of hosts.",
                err=True,
            )
        is_interrupted = loss is not None or np.any(result._endings() == Status.interrupted)
        if not is_first:
            return FAILED if is_interrupted else DONE
        outputs = Outputs(job.file, result)
        outputs.replace_in(out)
        outputs.draw_in(out)
        if not np.isin(result._endings(), _UNFINISHED).any():
            for path in _checkpoints(out):
                path.unlink()
        code = _report(outputs.summary, out, as_json)
        return FAILED if is_interrupted else code


def _solve(file: ProblemFile, checkpoint: os.PathLike[str], store: MessageStore | None) -> Result:
    given = file.document.optimizer.model_dump(
        include={"tol", "gtol", "max_steps", "time_limit", "accuracy", "at_most"}
    )
    options = Options(**given, progress=True, checkpoint=checkpoint)
    if not file.axes.values:
        return solve(*file.build(), file.optimizer, options, only_solve=True)
    return solve_lanes(
        lambda indices: file.build(file.axes.at(indices)),
        file.axes.indices(),
        file.optimizer,
        options,
        store=store,
    )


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
        echo_sampling_error(summary.get("sampling_error"), summary.get("substeps"))
        echo_gate(summary)
        click.echo(f"Stopped with status {summary['status']}. {summary['message']}")
        click.echo(f"Files in {out}: {', '.join(summary['files'])}.")
        if _checkpoints(out):
            click.echo(
                "To go on, repeat the command with --resume, after raising any limit that was reached."
            )
    has_failed = summary["status"] == Status.nonfinite.name or summary["value"] is None
    return FAILED if has_failed or Status.interrupted.name in statuses else DONE
