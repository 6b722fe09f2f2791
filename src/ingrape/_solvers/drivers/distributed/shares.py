"""Which lanes of a sweep are each process's, and the name of its checkpoint."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Share(NamedTuple):
    process: int
    processes: int

    def lanes(self, count: int) -> np.ndarray:
        """This process's run of consecutive lanes. A process for which none is left repeats the last."""
        each = -(-count // self.processes)
        return np.arange(min(self.process * each, count - 1), min((self.process + 1) * each, count))

    def path(self, checkpoint: Path) -> Path:
        if self.processes == 1:
            return checkpoint
        return checkpoint.with_name(f"{checkpoint.name}.{self.process}-of-{self.processes}")


ALONE = Share(0, 1)


def stored_shares(checkpoint: Path) -> list[Share]:
    """The shares that have a file, from runs with any number of processes."""
    pattern = re.compile(rf"{re.escape(checkpoint.name)}\.(0|[1-9][0-9]*)-of-([1-9][0-9]*)")
    names = (path.name for path in checkpoint.parent.iterdir()) if checkpoint.parent.is_dir() else ()
    shares = [Share(int(match[1]), int(match[2])) for match in map(pattern.fullmatch, names) if match]
    return [ALONE] * checkpoint.exists() + sorted(
        share for share in shares if share.process < share.processes > 1
    )
