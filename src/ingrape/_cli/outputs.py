"""The files that `ingrape run` leaves in its folder."""

import json
import shutil
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._files.problems.problem_file import ProblemFile
from .._files.pulses.pulse_file import save_pulse
from .._files.results import result_file
from .._solvers.result import Result, Status
from .._support.archive import read_archive, write_text
from .._transforms.guards import as_solver
from ..controls._nests import distinct_waveform, has_line
from .advice import message_of
from .reports import gate_entries, played
from .runtime import as_json_text

OUTPUTS = ("result.npz", "pulse.csv", "waveform.csv", "summary.json", "summary.csv", "figure.png")


def provenance(file: ProblemFile) -> dict[str, Any]:
    """The problem file and every file that it names, so that a result is complete in itself."""
    contents = {
        f"problem_files/{index}": np.frombuffer(data, np.uint8)
        for index, data in enumerate(file.source.files.values())
    }
    return {"problem": file.text, "problem_file_names": np.array(list(file.source.files), str), **contents}


def is_finished(file: ProblemFile, out: Path) -> bool:
    if not ((out / "result.npz").exists() and (out / "summary.json").exists()):
        return False
    _, arrays = read_archive(out / "result.npz", result_file.KIND, result_file.FORMAT)
    if not all(np.array_equal(arrays.get(name, ""), value) for name, value in provenance(file).items()):
        raise ValueError(f"{out} holds the finished result of another problem. Use --force to overwrite it.")
    return True


def _lane_rows(columns: dict[str, np.ndarray], result: Result) -> list[dict[str, Any]]:
    table = {"lane": np.arange(len(result.value)), **columns, "value": result.value, "steps": result.steps}
    lists = {name: np.asarray(values).tolist() for name, values in table.items()}
    lists["status"] = [Status(code).name for code in np.asarray(result.status).tolist()]
    lists["evaluations"] = np.asarray(result.evaluations).tolist()
    if result.at_most is not None:  # The whole loss no longer ranks the lanes.
        lists |= {f"terms/{name}": np.asarray(term).tolist() for name, term in result.terms.items()}
    if result.sampling_error is not None and np.any(result.sampling_error):
        lists["sampling_error"] = np.asarray(result.sampling_error).tolist()
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


class Outputs:
    def __init__(self, file: ProblemFile, result: Result) -> None:
        self._file, self._result = file, result
        self._columns = file.axes.columns() if file.axes.values else {}
        self._lane = lane = result._best_index() if self._columns else None
        self._best = result if lane is None else result.lane(lane)
        place = {} if lane is None else {name: at[lane] for name, at in file.axes.indices().items()}
        self._values = file.axes.at(place) | {"substeps": self._best.substeps}
        self._waveform = (
            distinct_waveform(self._best.control)
            if np.isfinite(self._best.value) and has_line(self._best.control)
            else None
        )
        self._rows = _lane_rows(self._columns, result) if self._columns else []
        self._text = as_json_text(self._summarise())
        self.summary: dict[str, Any] = json.loads(self._text)

    def _summarise(self) -> dict[str, Any]:
        best, status = self._best, Status(int(self._best.status))
        is_written = {"summary.csv": bool(self._columns), "waveform.csv": self._waveform is not None}
        summary = {
            "value": best.value,
            "sampling_error": best.sampling_error,
            "substeps": best.substeps,
            "steps": best.steps,
            "evaluations": best.evaluations,
            "status": status.name,
            "message": message_of(best, self._file.document),
            "terms": best.terms,
            "files": [name for name in OUTPUTS if is_written.get(name, True)],
        }
        if best.at_most is not None:
            summary["at_most"] = best.at_most
        if rows := self._rows:
            statuses = Counter(row["status"] for row in rows)
            summary |= {"best_lane": self._lane, "statuses": statuses, "lanes": rows}
        if np.isfinite(best.value):
            posed, _ = self._file.build(self._values)
            summary |= gate_entries(posed, self._file.members.values, played(best))
        return summary

    def _write_data(self, folder: Path) -> None:
        places = {f"sweep/{name}": values for name, values in self._columns.items()}
        result_file.write_result(folder / "result.npz", self._result, provenance(self._file) | places)
        save_pulse(folder / "pulse.csv", self._best.pulse)
        if self._waveform is not None:
            save_pulse(folder / "waveform.csv", self._waveform)
        write_text(folder / "summary.json", self._text + "\n")
        if rows := self._rows:
            lines = (",".join(map(str, cells)) + "\n" for cells in (rows[0], *map(dict.values, rows)))
            write_text(folder / "summary.csv", "".join(lines))

    def _rescue(self) -> str:
        """Write the results to the temporary folder, which is often on another disk than the full one."""
        folder = None
        try:
            self._write_data(folder := Path(tempfile.mkdtemp(prefix="ingrape-result-")))
        except OSError:
            if folder is not None:
                shutil.rmtree(folder, ignore_errors=True)
            return "Make room, and repeat the command with --resume."
        return f"The new ones are in {folder}."

    def replace_in(self, out: Path) -> None:
        """All of the earlier files stay until all of the new ones are on disk."""
        staged = out / ".staged"
        try:
            shutil.rmtree(staged, ignore_errors=True)
            staged.mkdir()
            self._write_data(staged)
            for name in OUTPUTS:
                if (staged / name).exists():
                    (staged / name).replace(out / name)
                else:
                    (out / name).unlink(missing_ok=True)
        except OSError as error:
            raise OSError(
                f"cannot write the results in {out}: {error.strerror or error}. "
                f"Any earlier files there are kept. {self._rescue()}"
            ) from error
        finally:
            shutil.rmtree(staged, ignore_errors=True)

    def draw_in(self, out: Path) -> None:
        from .figures import draw_run  # noqa: PLC0415 - matplotlib is slow to load, so the work goes first

        with as_solver():  # in which the engine has been traced already
            draw_run(out / "figure.png", self._file, self._values, self._best, self._result)
