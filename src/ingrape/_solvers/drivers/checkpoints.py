"""The state of an unfinished `optimize` or `sweep`, in a file."""

import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..._support.archive import read_archive, require_writable, write_archive
from ..compiled.facts import Facts
from ..compiled.loop import RUNNING, Run
from ..compiled.task import Stopping
from ..methods.method import Method
from ..result import Status
from .identity import identity_of
from .migrations import STATE_SIZE, TERMS, named, state_size, upgrade

FORMAT = 3
_KIND = "checkpoint"
_ADVICE = "Delete it, or choose another path."


class Checkpoint:
    """Belongs to the task with these `facts`, further `settings` and signature."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        facts: Facts,
        settings: dict[str, Any],
        method: Method | None,
        stopping: Stopping,
    ) -> None:
        self._path, self._facts, self.stopping = Path(path), facts, stopping
        require_writable(self._path)
        self._settings = {
            "optimiser": " then ".join(facts.names),
            "number of parameters": len(facts.run.x),
            "precision": facts.run.x.dtype.name,
            STATE_SIZE: state_size(facts.searches),
            TERMS: sorted(facts.run.terms),
        } | settings
        self._optimiser, self._due = identity_of(method), 0.0
        self._stored: dict[str, np.ndarray] | None = None

    def read(self) -> dict[str, np.ndarray] | None:
        """What it holds may be used only after `check_signature` and `checked`."""
        if not self._path.exists():
            return None
        header, arrays = read_archive(self._path, _KIND, FORMAT)
        settings = dict(header["settings"])
        if arrays["format_version"] < FORMAT:
            upgrade(arrays, settings, self._facts)
        for name, value in self._settings.items():
            if (before := settings.get(name)) != value:
                raise ValueError(
                    f"the checkpoint {self._path} is of another problem: its {name} is {before}, "
                    f"not {value}. {_ADVICE}"
                )
        self._stored = arrays
        return arrays

    def check_signature(self, signature: np.ndarray) -> None:
        self._signature, arrays, self._stored = signature, self._stored, None
        if arrays is None:
            return
        stored, tolerance = arrays["signature"], np.finfo(signature.dtype).eps ** 0.65
        if stored.shape != signature.shape or not np.allclose(
            stored, signature, tolerance, 0, equal_nan=True
        ):
            raise ValueError(
                f"the checkpoint {self._path} is of another problem, guess, bounds or optimiser. {_ADVICE}"
            )
        # Format 1 does not hold the optimiser's identity, so there the signature must do.
        if not (arrays["format_version"] == 1 or self._optimiser is None or self._optimiser.matches(arrays)):
            raise ValueError(
                f"the checkpoint {self._path} is of another optimiser, or of other settings or another "
                f"schedule for it. {_ADVICE}"
            )

    def checked(self, run: Run, evaluated: Run) -> Run:
        """The signature saw the problem only near the guess. `evaluated` has its loss at the best point."""
        scale = np.abs(self._signature[..., :2]).max(-1) + np.abs(run.value)
        change = np.abs(np.asarray(evaluated.value) - run.value)
        if np.any(run.begun & (change > np.finfo(run.value.dtype).eps ** 0.35 * scale)):
            raise ValueError(
                f"the checkpoint {self._path} is of another problem: the loss at its best point has changed. "
                f"{_ADVICE}"
            )
        # Earlier formats do not hold the terms.
        terms = jax.tree.map(lambda old, new: np.where(np.isnan(old), new, old), run.terms, evaluated.terms)
        return run._replace(terms=terms)

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, state: dict[str, Any]) -> None:
        start = time.monotonic()
        write_archive(
            self._path,
            _KIND,
            FORMAT,
            {"settings": self._settings},
            named({"signature": self._signature, "stopping": self.stopping, **state})
            | ({} if self._optimiser is None else self._optimiser.entries()),
        )
        self._due = time.monotonic() + max(1.0, 20 * (time.monotonic() - start))


def restore(arrays: dict[str, np.ndarray], name: str, template: Any) -> Any:
    """What was written under `name`, in the structure of `template`."""
    leaves = [arrays[key].astype(like.dtype) for key, like in named({name: template}).items()]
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
