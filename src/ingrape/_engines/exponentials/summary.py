"""A schedule in words."""

import numpy as np

from ..._support.text import counted
from .schedule import Schedule


def _span(values: np.ndarray) -> str:
    return f"{values.min():,}" if values.min() == values.max() else f"{values.min():,} to {values.max():,}"


def in_words(schedule: Schedule, squares: bool) -> list[str]:
    shortcut, sigma, terms, substeps = map(
        np.asarray, (schedule.shortcut, schedule.series.sigma, schedule.series.terms, schedule.substeps)
    )
    lines = []
    for chosen, method, cause in (
        (sigma > 0.7, "Chebyshev's series (Faber's, on a thin ellipse)", "the spectrum is nearly imaginary"),
        (
            (sigma > 0) & (sigma <= 0.7),
            "Faber's series on a wider ellipse",
            "it is the shortest that is proved exact",
        ),
        (
            sigma == 0,
            "Taylor's series",
            "decay is too strong, or the segment too short, for an ellipse to be shorter",
        ),
    ):
        if (chosen := chosen & ~shortcut).any():
            pieces = f" in each of {_span(substeps[chosen])} substeps" if substeps[chosen].max() > 1 else ""
            count = counted(chosen.sum(), "segment")
            lines.append(f"{count} by {method}, with {_span(terms[chosen])} terms{pieces}: {cause}.")
    if shortcut.any():
        method = (
            "by scaling and squaring: a series would be longer" if squares else "straight to the steady state"
        )
        lines.append(f"{counted(shortcut.sum(), 'segment')} {method}.")
    return lines


def of_device(accelerator: bool) -> str:
    return (
        "Its loops have fixed lengths, for an accelerator."
        if accelerator
        else "Its loops are arranged for a CPU."
    )
