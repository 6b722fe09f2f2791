"""The state of an unfinished `optimize` or `sweep`, in a file.

A file is used only after three checks. Its settings must match, such as the optimiser and the number of
parameters. Its signature must match, which shows the same problem near the guess. And the loss at its best
point must be what it was. A file that fails any of them is refused, and left as it is.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ...._support.archive import as_path, read_archive, remove_scratch, require_writable, write_archive
from ...._support.locks import locked
from ...._support.text import warn
from ...compiled.signature import allowed_changes
from ...compiled.state import RUNNING, Run
from ...compiled.task import Stopping
from ...compiled.task_info import TaskInfo
from ...methods.method import Method
from ...result import Status
from ..distributed.shares import ALONE, Share, stored_shares
from .migrations import STATE_SIZE, TERMS, add_saddle_tests, state_size, upgrade
from .names import named
from .optimizer_identity import identity_of

FORMAT = 8
_FIRST_CORRECTED_FORMAT = 5  # earlier ones may hold the losses of `controls/_uncorrected.py`
_KIND = "checkpoint"
_LANES = "number of lanes"


class MismatchedCheckpoint(ValueError):
    def __init__(self, path: Path, difference: str) -> None:
        self.cause = f"the checkpoint {path} is of {difference}."
        super().__init__(f"{self.cause} It is left as it is: choose another path for this run.")


@dataclass(frozen=True)
class Afresh:
    """A checkpoint's path, where whatever is there is not read, and stays until the first write."""

    path: Path

    def __fspath__(self) -> str:
        return os.fspath(self.path)


class Place(NamedTuple):
    """Where a checkpoint is, which share of it is this process's, and whether to ignore what is there."""

    path: Path
    share: Share
    afresh: bool


@contextmanager
def claimed(checkpoint: Any, share: Share = ALONE) -> Iterator[Place | None]:
    """Lock a checkpoint. The first process locks the plain name, so that runs of any size meet there."""
    if checkpoint is None:
        yield None
        return
    path = as_path(checkpoint, "checkpoint")
    require_writable(own := share.path(path))
    refusal = f"another run is using the checkpoint {path}. Wait for it to end, or choose another path."
    with locked(own if share.process else path, refusal):
        remove_scratch(own)
        yield Place(path, share, isinstance(checkpoint, Afresh))


class Stored(NamedTuple):
    """One file. For a sweep, its rows `theirs` hold the lanes that are this process's rows `ours`."""

    path: Path
    arrays: dict[str, np.ndarray]
    theirs: Any = ...
    ours: Any = ...


@dataclass
class Probe:
    """What a checkpoint asks of a task, or of every lane of a sweep, to recognise it."""

    find_signature: Callable[[], np.ndarray]
    find_rounding: Callable[[], np.ndarray]
    evaluated: Callable[[Run], Run]
    """The run with the loss and the terms at its best point."""

    @cached_property
    def signature(self) -> np.ndarray:
        return self.find_signature()

    @cached_property
    def _loss_rounding(self) -> np.ndarray:
        """It takes a dozen evaluations, and is needed only if a loss has changed."""
        return self.find_rounding()

    def has_signed(self, stored: Stored) -> bool:
        _, arrays, theirs, ours = stored
        found, signature = arrays["signature"], self.signature
        if (found.ndim, found.shape[-1]) != (signature.ndim, signature.shape[-1]):
            return False
        if theirs is not ... and theirs[-1] >= len(found):
            return False

        def is_within(allowed: np.ndarray) -> bool:
            return np.allclose(found[theirs], signature[ours], 0, allowed[ours], equal_nan=True)

        if is_within(allowed := allowed_changes(signature)):
            return True
        allowed[..., :2] += self._loss_rounding[..., None]
        return is_within(allowed)

    def has_changed(self, run: Run, evaluated: Run) -> np.ndarray:
        """For each lane, whether the loss at its best point differs by more than rounding."""
        scale = np.abs(self.signature[..., :2]).max(-1) + np.abs(run.value)
        change = np.where(run.begun & ~run.is_stale, np.abs(np.asarray(evaluated.value) - run.value), 0)
        excess = change - np.finfo(run.value.dtype).eps ** 0.35 * scale
        return excess > (self._loss_rounding if np.any(excess > 0) else 0)


class Checkpoint:
    """The checkpoint of the task with this `info` and signature, or of a sweep of so many `lanes`."""

    def __init__(
        self,
        place: Place,
        info: TaskInfo,
        method: Method | None,
        stopping: Stopping,
        lanes: int | None = None,
    ) -> None:
        self._place, self._info, self.stopping, self._lanes = place, info, stopping, lanes
        self._settings = {
            "optimiser": " then ".join(info.names),
            "number of parameters": len(info.run.x),
            "precision": info.run.x.dtype.name,
            STATE_SIZE: state_size(info.searches),
            TERMS: sorted(info.run.terms),
            # Files of any other loss have no such entry.
            "loss": None if info.run.running_mean is None else "stochastic",
            "list of limits": list(info.limited) or None,
        } | ({} if lanes is None else {_LANES: lanes})
        self._optimiser, self._due = identity_of(method), 0.0
        self._replaces_others = (place.afresh and not place.share.process) or (
            lanes is not None and place.share == ALONE
        )
        self.is_current: bool | None = None
        """Whether the last write succeeded."""

    def read(self) -> list[Stored]:
        """The files that hold this process's work. Use them only after `check_signature` and `checked`."""
        path, own, afresh = self._place
        if afresh:
            return []
        if self._lanes is None:
            return [Stored(path, self._arrays_of(path))] if path.exists() else []
        found, shares = [], stored_shares(path)
        for share in shares:
            _, theirs, ours = np.intersect1d(
                share.lanes(self._lanes), own.lanes(self._lanes), True, return_indices=True
            )
            if len(ours):
                found.append(Stored(share.path(path), self._arrays_of(share.path(path)), theirs, ours))
        self._warn_of_missing(shares, self._lanes)
        return found

    def _warn_of_missing(self, shares: list[Share], count: int) -> None:
        covered = np.zeros(count, bool)
        for share in shares:
            covered[share.lanes(count)] = True
        # A process that finds no file of its own may just be slower to start than its neighbours.
        others = {share.processes for share in shares} - {self._place.share.processes}
        if others and not covered.all():
            share = next(
                share
                for share in (Share(process, max(others)) for process in range(max(others)))
                if not covered[share.lanes(count)].all()
            )
            warn(
                f"{share.path(self._place.path)} is missing, so {np.sum(~covered):,} of {count:,} lanes "
                "start again. If the hosts share no folder, copy every host's checkpoint to each."
            )

    def _arrays_of(self, path: Path) -> dict[str, np.ndarray]:
        header, arrays = read_archive(path, _KIND, FORMAT)
        settings = dict(header["settings"])
        if arrays["format_version"] < 3:
            upgrade(arrays, settings, self._info)
        for name in ("tier", "factor", "pause_at", "is_stale"):  # new in formats 6 and 7
            arrays.setdefault(f"run/{name}", np.zeros_like(arrays["run/stage"]))
        if arrays["format_version"] < 8:
            add_saddle_tests(arrays, self._info)
        for name, value in self._settings.items():
            if (before := settings.get(name)) != value:
                before, value = (
                    "deterministic" if x is None and name == "loss" else x for x in (before, value)
                )
                raise MismatchedCheckpoint(path, f"another problem: its {name} is {before}, not {value}")
        return arrays

    def check_signature(self, files: list[Stored], probe: Probe, uncorrected: Callable[[], Probe]) -> None:
        """Refuse files of another task. `uncorrected` probes the loss that the task had before format 5."""
        self._probe, self._uncorrected = probe, cache(uncorrected)
        self._predates_correction = np.zeros(probe.signature.shape[:-1], bool)
        """For each lane, whether its file is old enough to hold an uncorrected loss."""
        self._signed_uncorrected = np.zeros_like(self._predates_correction)
        """For each lane, whether its file's signature is that of the uncorrected loss alone."""
        for stored in files:
            path, arrays, _, ours = stored
            is_old = arrays["format_version"] < _FIRST_CORRECTED_FORMAT
            self._predates_correction[ours] |= is_old
            if not probe.has_signed(stored):
                if not (is_old and self._uncorrected().has_signed(stored)):
                    raise MismatchedCheckpoint(
                        path,
                        "another problem, guess, bounds or optimiser"
                        + ", or of other limits" * bool(self._info.limited),
                    )
                self._signed_uncorrected[ours] = True
            # Format 1 does not hold the optimiser's identity, so there the signature must do.
            if not (
                arrays["format_version"] == 1 or self._optimiser is None or self._optimiser.matches(arrays)
            ):
                raise MismatchedCheckpoint(
                    path, "another optimiser, or of other settings or another schedule for it"
                )

    def checked(self, run: Run) -> tuple[Run, np.ndarray]:
        """The signature saw the problem only near the guess, so this compares the loss at the best point.

        It also says which lanes had a loss that has been corrected since. Their searches must start afresh.
        """
        evaluated = self._probe.evaluated(run)
        outdated = foreign = self._probe.has_changed(run, evaluated)
        # A changed loss is forgiven only in an old file, and only if the uncorrected loss still matches it.
        if (outdated & self._predates_correction).any():
            earlier = self._uncorrected()
            foreign = outdated & (
                ~self._predates_correction | earlier.has_changed(run, earlier.evaluated(run))
            )
        if foreign.any():
            raise MismatchedCheckpoint(
                self._place.path, "another problem: the loss at its best point has changed"
            )
        if (outdated := (outdated | self._signed_uncorrected) & run.begun).any():
            warn(
                f"the checkpoint {self._place.path} is from a release in which this `Filtered` or `Mapped` "
                "control played a wrong pulse. The run goes on from its best point, with the corrected loss "
                "and a fresh optimiser. The history so far holds the earlier losses."
            )

        def updated(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return np.where(outdated | np.isnan(old), new, old)  # earlier formats do not hold the terms

        value = np.where(outdated, evaluated.value, run.value)
        run = run._replace(value=value, terms=jax.tree.map(updated, run.terms, evaluated.terms))
        return _reopened(run, outdated, self.stopping), outdated

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, state: dict[str, Any]) -> None:
        """Write the state. A failure only warns, since the work in memory is worth more than its copy."""
        start, path = time.monotonic(), self._place.share.path(self._place.path)
        arrays = named({"signature": self._probe.signature, "stopping": self.stopping, **state})
        arrays |= {} if self._optimiser is None else self._optimiser.entries()
        try:
            write_archive(path, _KIND, FORMAT, {"settings": self._settings}, arrays)
        except OSError as error:
            if self.is_current is not False:
                warn(
                    f"cannot write the checkpoint {path}: {error.strerror or error}. Any earlier one is "
                    "kept. The run goes on, and will try again."
                )
            self.is_current = False
        else:
            self.is_current = True
            if self._replaces_others:
                self.remove_superseded()
        self._due = time.monotonic() + max(1.0, 20 * (time.monotonic() - start))

    def remove_superseded(self) -> None:
        """Delete the files of runs with other numbers of processes, once this run's files replace them."""
        self._replaces_others = False
        with suppress(OSError):  # a file that stays does no harm, since each lane's furthest copy is used
            for share in stored_shares(self._place.path):
                if share.processes != self._place.share.processes:
                    share.path(self._place.path).unlink(missing_ok=True)


def restore(arrays: dict[str, np.ndarray], name: str, template: Any) -> Any:
    """What was written under `name`, in the structure of `template`."""
    leaves = [arrays[key].astype(like.dtype) for key, like in named({name: template}).items()]
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def resumed_run(arrays: dict[str, np.ndarray], template: Run, stopping: Stopping) -> Run:
    """The stored run. If the rules for stopping have changed, what they had stopped goes on."""
    run = restore(arrays, "run", template)
    if np.array_equal(restore(arrays, "stopping", stopping), stopping, equal_nan=True):
        return run
    stopped = np.isin(run.status, (RUNNING, Status.reached_tol, Status.stationary, Status.max_steps))
    return _reopened(run, stopped & run.begun, stopping)


def _reopened(run: Run, lanes: np.ndarray, stopping: Stopping) -> Run:
    status = np.where(run.steps < stopping.max_steps, RUNNING, Status.max_steps)
    return run._replace(status=np.where(lanes, status, run.status).astype(np.int32))
