"""Result files: one `.npz` that NumPy alone can read."""

import os
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._model.pulses.control import Control, as_pulse, check_control
from ..._model.pulses.pulse import Pulse
from ..._solvers.result import LaneControls, Result, Status, check_result
from ..._support.archive import as_path, read_archive, write_archive
from ..._support.arrays import is_traced
from ..._support.module import assembled
from ..._support.text import warn
from ..._support.wrong_arguments import explains_order
from ..._version import __version__
from ...controls._nests import has_line, waveform_of
from ...controls._uncorrected import uncorrected
from .stored_controls import Stored, Unbuilt, on_device, rebuild, store

FORMAT = 4
KIND = "result"

_compiled_pulse = eqx.filter_jit(as_pulse)


def _under(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def _within(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {
        name.removeprefix(f"{prefix}/"): array
        for name, array in arrays.items()
        if name.startswith(f"{prefix}/")
    }


def _waveform(result: Result) -> Pulse | None:
    """What the generator plays, if that is not the result's pulse."""
    control = result.control._stacked if isinstance(result.control, LaneControls) else result.control
    if isinstance(control, Unbuilt):
        return control._waveform
    if not has_line(control):
        return None
    if isinstance(result.control, LaneControls):
        each = [waveform_of(result.lane(lane).control) for lane in range(len(result.value))]
        return jax.tree.map(lambda *arrays: np.stack(arrays), *each)
    play = waveform_of
    for _ in range(np.ndim(result.value)):
        play = eqx.filter_vmap(play)
    return play(control)


def _pulse_in(arrays: dict[str, Any]) -> Pulse:
    return assembled(Pulse, **{name: on_device(arrays[name]) for name in ("u", "n", "dt")})


def write_result(path: Path, result: Result, extras: dict[str, Any]) -> None:
    if is_traced(check_result(result)):
        raise TypeError("`result` is being traced; save it outside `jit` and `vmap`.")
    control = result.control._stacked if isinstance(result.control, LaneControls) else result.control
    control, pulse = store(control), result.pulse
    versions = {"ingrape": __version__} | {
        name: version(name) for name in ("jax", "jaxlib", "equinox", "optax", "numpy")
    }
    header = {
        "versions": versions,
        "statuses": {int(status): status.name for status in Status},
        "control": control.header,
    }
    arrays = {"u": pulse.u, "n": pulse.n, "dt": pulse.dt, "value": result.value, "history": result.history}
    arrays |= {"steps": np.asarray(result.steps, np.int32), "status": np.asarray(result.status, np.int32)}
    counts = {"evaluations": result.evaluations, "substeps": result.substeps, "ending": result._ending}
    arrays |= {name: np.asarray(count, np.int32) for name, count in counts.items() if count is not None}
    if result.sampling_error is not None:
        arrays["sampling_error"] = result.sampling_error
    arrays |= _under("at_most", result.at_most or {})
    if (waveform := _waveform(result)) is not None:
        arrays |= _under("waveform", vars(waveform))
    write_archive(
        path,
        KIND,
        FORMAT,
        header,
        arrays | _under("terms", result.terms) | _under("control", control.arrays) | extras,
    )


@explains_order
def save(path: str | os.PathLike[str], result: Result) -> None:
    """Write a result as one `.npz` file that NumPy alone can read. An earlier file survives a failed write.

    Args:
        path: The file, exactly: no suffix is added.
        result: From `optimize` or `sweep`.

    Examples:
        >>> import numpy as np
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> ig.save("result.npz", ig.optimize(problem, ig.controls.paper_guess(duration=5.0, segments=10)))
        >>> np.load("result.npz")["u"].shape
        (10, 1)
    """
    write_result(as_path(path), result, {})


def load(path: str | os.PathLike[str], *, like: Control | None = None) -> Result:
    """Read a result that `save` or `ingrape run` wrote, in this release or an earlier one.

    Args:
        path: The file.
        like: For a class or function of your own, a control built the same way. Built-in controls are
            rebuilt from the file alone.

    Returns:
        The result. If it needed `like` and got none, its `control` only replays the pulse, and holds the
            arrays in its dict `parameters`.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> ig.save("result.npz", ig.optimize(problem, ig.controls.paper_guess(duration=5.0, segments=10)))
        >>> type(ig.load("result.npz").control).__name__
        'PiecewiseConstant'
    """
    _refuse_text(path := as_path(path))
    header, arrays = read_archive(path, KIND, FORMAT)
    pulse, waveform = (
        _pulse_in(arrays),
        _pulse_in(_within("waveform", arrays)) if "waveform/u" in arrays else None,
    )
    stored = Stored(_within("control", arrays), header["control"])
    try:
        control = rebuild(stored, pulse, waveform, None if like is None else check_control(like, "like"))
    except KeyError as error:
        raise ValueError(f"{path} is damaged: its control lacks {error}.") from error
    steps, status = arrays["steps"], arrays["status"]
    steps, status = (on_device(steps), on_device(status)) if steps.ndim else (int(steps), Status(int(status)))
    terms = {name: on_device(term) for name, term in _within("terms", arrays).items()}
    counts = (arrays.get(name) for name in ("evaluations", "substeps", "ending"))
    evaluations, substeps, ending = (x if x is None else on_device(x) if x.ndim else int(x) for x in counts)
    error = on_device(arrays["sampling_error"]) if "sampling_error" in arrays else None
    at_most = {name: on_device(limit) for name, limit in _within("at_most", arrays).items()} or None
    value, history = on_device(arrays["value"]), on_device(arrays["history"])
    result = Result(
        control,
        pulse,
        value,
        steps,
        status,
        history,
        terms,
        evaluations,
        error,
        substeps,
        at_most,
        _ending=ending,
    )
    checks_like = like is not None and not np.ndim(steps)
    if checks_like and _same_pulse(as_pulse(control), pulse):
        return result
    # One compilation is far quicker than one for each operation, but a user's function may not be hashable.
    if _was_played_wrongly(result, _compiled_pulse if like is None else as_pulse):
        warn(
            f"{path} is from a release in which this `Filtered` or `Mapped` control played a wrong pulse. "
            "The result's `pulse` and `value` are the stored ones, and its `control` plays the right pulse."
        )
    elif checks_like:
        raise ValueError(
            f"`like` does not give the pulse in {path} from the stored parameters: its other fields differ."
        )
    return result


def _was_played_wrongly(result: Result, play: Callable[[Control], Pulse]) -> bool:
    """Whether the pulse is that of a wrapper before its correction. The best lane speaks for a sweep."""
    has_wrapper = jax.tree.structure(uncorrected(result.control)) != jax.tree.structure(result.control)
    if not has_wrapper or np.ndim(result.value) > 1 or not np.isfinite(result.value).any():
        return False
    one = result.best() if np.ndim(result.value) else result
    return not _same_pulse(play(one.control), one.pulse) and _same_pulse(
        play(uncorrected(one.control)), one.pulse
    )


def _refuse_text(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(2)
    if start.isascii() and not b"PK".startswith(start):  # a zip file, or what is left of one
        raise ValueError(f"{path} is not an ingrape result file. If it is a pulse, use load_pulse.")


def _same_pulse(left: Pulse, right: Pulse) -> bool:
    pairs = zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True)
    return all(
        x.shape == y.shape and np.allclose(x, y, 0, 1e-4 * np.abs(y).max(0, initial=0), True)
        for x, y in pairs
    )
