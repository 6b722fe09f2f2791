"""The state of an unfinished `optimize` or `sweep`, in a file."""

import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..._support.archive import read_archive, require_writable, write_archive
from ..compiled.loop import RUNNING, Run
from ..compiled.program import Facts
from ..compiled.task import Stopping
from ..result import Status
from .identity import OptimiserIdentity

FORMAT = 2
_KIND = "checkpoint"
_ADVICE = "Delete it, or choose another path."


def _named(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def _count_no_rejections(arrays: dict[str, np.ndarray]) -> None:
    """Format 1 has no such count. Nor has it the optimiser's identity, so there the signature must do."""
    for name in [name for name in arrays if name.endswith("/turns")]:
        arrays[name.removesuffix("turns") + "rejected"] = np.zeros_like(arrays[name])


class Checkpoint:
    """Belongs to the task with this `signature`, run with these `settings`."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        settings: dict[str, Any],
        signature: np.ndarray,
        optimiser: OptimiserIdentity | None,
        stopping: Stopping,
    ) -> None:
        self._path, self._settings, self._signature, self.stopping = Path(path), settings, signature, stopping
        self._optimiser, self._due = optimiser, 0.0
        require_writable(self._path)

    def read(self) -> dict[str, np.ndarray] | None:
        if not self._path.exists():
            return None
        header, arrays = read_archive(self._path, _KIND, FORMAT)
        first_format = arrays["format_version"] == 1
        if first_format:
            _count_no_rejections(arrays)
        stored, tolerance = arrays["signature"], np.finfo(self._signature.dtype).eps ** 0.65
        for name, value in self._settings.items():
            if (before := header["settings"].get(name)) != value:
                raise ValueError(
                    f"the checkpoint {self._path} is of another problem: its {name} is {before}, "
                    f"not {value}. {_ADVICE}"
                )
        if stored.shape != self._signature.shape or not np.allclose(
            stored, self._signature, tolerance, 0, equal_nan=True
        ):
            raise ValueError(
                f"the checkpoint {self._path} is of another problem, guess, bounds or optimiser. {_ADVICE}"
            )
        if not (first_format or self._optimiser is None or self._optimiser.matches(arrays)):
            raise ValueError(
                f"the checkpoint {self._path} is of another optimiser, or of other settings or another "
                f"schedule for it. {_ADVICE}"
            )
        return arrays

    def check_losses(self, run: Run, losses: np.ndarray) -> None:
        """The signature saw the problem only near the guess. These are its losses at the best points."""
        scale = np.abs(self._signature[..., :2]).max(-1) + np.abs(run.value)
        if np.any(run.begun & (np.abs(losses - run.value) > np.finfo(run.value.dtype).eps ** 0.35 * scale)):
            raise ValueError(
                f"the checkpoint {self._path} is of another problem: the loss at its best point has changed. "
                f"{_ADVICE}"
            )

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, state: dict[str, Any]) -> None:
        start = time.monotonic()
        write_archive(
            self._path,
            _KIND,
            FORMAT,
            {"settings": self._settings},
            _named({"signature": self._signature, "stopping": self.stopping, **state})
            | ({} if self._optimiser is None else self._optimiser.entries()),
        )
        self._due = time.monotonic() + max(1.0, 20 * (time.monotonic() - start))


def restore(arrays: dict[str, np.ndarray], name: str, template: Any) -> Any:
    """What was written under `name`, in the structure of `template`."""
    leaves = [arrays[key].astype(like.dtype) for key, like in _named({name: template}).items()]
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def resumed_run(arrays: dict[str, np.ndarray], template: Run, stopping: Stopping) -> Run:
    """The stored run. If the rules for stopping have changed, what they had stopped goes on."""
    run = restore(arrays, "run", template)
    if np.array_equal(restore(arrays, "stopping", stopping), stopping, equal_nan=True):
        return run
    open_ended = (
        np.isin(run.status, (RUNNING, Status.reached_tol, Status.stationary, Status.max_steps)) & run.begun
    )
    status = np.where(run.steps < stopping.max_steps, RUNNING, Status.max_steps)
    return run._replace(status=np.where(open_ended, status, run.status).astype(np.int32))


def settings_of(facts: Facts) -> dict[str, Any]:
    """What a checkpoint must share with the run that resumes it, apart from the signature."""
    return {
        "optimiser": " then ".join(facts.names),
        "number of parameters": len(facts.run.x),
        "precision": facts.run.x.dtype.name,
        # As format 1 counted it, without `rejected`.
        "size of optimiser state": sum(leaf.size for leaf in jax.tree.leaves(facts.searches))
        - len(facts.searches),
    }
