"""A gate's figures, for people to read."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._support.arrays import is_traced


class GateReport(NamedTuple):
    """What a pulse does as a gate. `GateProblem.report` describes its fields."""

    fidelity: Float[Array, ""]
    leakage: Float[Array, ""]
    phases: Float[Array, " d"]
    angles: Float[Array, " P"]

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.fidelity):
            return repr(self)

        def listed(values: Any) -> str:
            return ", ".join(f"{round(value, 6) + 0:.6f}" for value in np.asarray(values).tolist())

        lines = [
            f"Gate fidelity {self.fidelity:.10g}, leakage {self.leakage:.3g}.",
            f"Free Z rotations, in radians: {listed(self.angles)}." if len(self.angles) else "",
            f"Phase errors, in radians: {listed(self.phases)}.",
        ]
        return "\n".join(filter(None, lines))
