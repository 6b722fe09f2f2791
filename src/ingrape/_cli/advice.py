"""What a status means to someone who has only a problem file and the commands."""

from .._solvers.result import Status

_GUESS = 'control.guess = "random"'
_ADVICE = {
    Status.reached_tol: "The loss fell below optimizer.tol. For a closer result, try a smaller one.",
    Status.stationary: (
        "The gradient vanishes here: this is a local optimum, or a stationary guess such as u = 0. If the "
        f"loss is too high, try {_GUESS}, sweep.starts, a longer control.duration or wider bounds."
    ),
    Status.stalled: (
        "No step lowers the loss, although the gradient is not zero. Try the default optimizer.method or "
        f"{_GUESS}; `ingrape gradcheck` tests the gradient."
    ),
    Status.max_steps: "The step limit ended the run before it converged. Try a larger optimizer.max_steps.",
    Status.nonfinite: (
        "The loss or its gradient became NaN or infinite; the result is the best point before that. "
        "Check the units, and try control.u_bounds or a smaller optimizer.learning_rate."
    ),
    Status.time_limit: "The time ran out before the run converged. Try a larger optimizer.time_limit.",
    Status.interrupted: "The run was interrupted; the result is the best point so far.",
}


def advice_for(status: Status) -> str:
    return _ADVICE[status]
