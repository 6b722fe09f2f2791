"""What a status means to someone who has only a problem file and the commands."""

from .._files.problems.schema import Document, as_word
from .._solvers.result import Result, Status

_MEANINGS = {
    Status.reached_tol: "The loss fell below optimizer.tol. For a closer result, try a smaller one.",
    Status.stationary: "The gradient vanishes here and no way down was found, so this is a local optimum.",
    Status.stalled: "No step lowers the loss, though its gradient is not zero; `ingrape gradcheck` tests it.",
    Status.max_steps: "The step limit ended the run before it converged. Try a larger optimizer.max_steps.",
    Status.nonfinite: (
        "The loss or its gradient became NaN or infinite; the result is the best point before that. "
        "Check the units."
    ),
    Status.time_limit: "The time ran out before the run converged. Try a larger optimizer.time_limit.",
    Status.inaccurate: (
        "The run converged, but its sampling error is above optimizer.accuracy. Try a larger one, or a pulse "
        "with fewer corners."
    ),
    Status.interrupted: "The run was interrupted; the result is the best point so far.",
}


def _cures(status: Status, document: Document) -> list[str]:
    """The remedies for a status that the file does not use already."""
    control, method = document.control, document.optimizer.method
    if document.sweep is not None and document.sweep.starts is not None:
        guesses = ["more sweep.starts"]
    elif control.kind == "neural" or as_word(control.guess or "") == "random":
        guesses = ["another control.seed", "sweep.starts"]
    else:
        guesses = ['control.guess = "random"', "sweep.starts"]
    is_bounded = control.u_bounds is not None or control.amplitude_bounds is not None
    match status:
        case Status.stationary:
            return [*guesses, "a longer control.duration", *["wider bounds"] * is_bounded]
        case Status.infeasible:
            return ["looser optimizer.at_most", *_cures(Status.stationary, document)]
        case Status.stalled:
            return [*["the default optimizer.method"] * (method != "default"), *guesses]
        case Status.nonfinite:
            steps = ["a smaller optimizer.learning_rate"] * (method in ("adam", "sgd"))
            return ["tighter bounds" if is_bounded else "bounds on the control", *steps]
        case _:
            return []


def advice_for(status: Status, document: Document, meaning: str | None = None) -> str:
    meaning = meaning or _MEANINGS[status]
    if not (cures := _cures(status, document)):
        return meaning
    listed = " or ".join(filter(None, [", ".join(cures[:-1]), cures[-1]]))
    opening = "If the loss is too high, try" if status is Status.stationary else "Try"
    return f"{meaning} {opening} {listed}."


def message_of(result: Result, document: Document) -> str:
    """For one lane."""
    if (status := Status(int(result.status))) is not Status.infeasible:
        return advice_for(status, document)
    if ending := result._cut_short():
        return f"{result._misses()} {advice_for(ending, document)}"
    return advice_for(status, document, result._misses())
