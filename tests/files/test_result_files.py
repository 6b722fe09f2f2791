"""Results and checkpoints, from this version and from earlier ones."""

import json
import runpy
import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close, replayed

import ingrape as ig

FORMAT_1 = Path(__file__).with_name("format-1")
stored = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("stored.py"))))
CONTROLS = stored.built_in_controls()


def assert_same(left, right, atol=0):
    for x, y in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
        if eqx.is_array_like(x):
            assert_close(x, y, atol)


@pytest.mark.parametrize("name", CONTROLS)
def test_a_built_in_control_is_rebuilt_from_a_new_file_and_from_format_1(name, tmp_path):
    result = stored.result_of(CONTROLS[name])
    ig.save(tmp_path / "result.npz", result)
    for path in (tmp_path / "result.npz", FORMAT_1 / f"{name}.npz"):
        read = ig.load(path)
        assert type(read.control) is type(result.control)
        assert (read.value, read.steps, read.status) == (0.25, 2, ig.Status.max_steps)
        assert (read.evaluations, read.sampling_error, read.substeps) == (None, None, None)
        assert_same((read.history, read.terms), (result.history, result.terms))
        assert_same(read.pulse, result.pulse, 1e-13)
        assert_same(read.control(), result.pulse, 1e-13)


def test_polar_carriers_and_a_slew_limit_are_rebuilt_from_a_stored_file():
    read, polar = (
        ig.load(FORMAT_1.with_name("format-2") / "experiment.npz"),
        stored.experimental_control().control.control,
    )
    assert_same(eqx.filter_jit(read.control)(), read.pulse, 1e-15)
    assert_same(read.control.control.control.parameter_bounds(), polar.parameter_bounds())


@pytest.mark.slow
def test_a_stored_slew_limited_run_goes_on_with_its_history(tmp_path):
    checkpoint = shutil.copy(FORMAT_1.with_name("format-3") / "checkpoint-slew.npz", tmp_path)
    earlier = np.load(checkpoint)["history"]
    result = stored.checkpointed_runs()["slew"](checkpoint=checkpoint)
    assert_close(result.history[:4], earlier, 0)
    assert_close(result.value, 0.05**2 / 2, 1e-6)  # halfway between the two targets


@pytest.mark.parametrize("has_like", [False, True])
@pytest.mark.parametrize("name", ["half-filtered", "half-filtered-sweep"])
def test_a_stored_result_whose_wrapper_has_been_corrected_opens_whole(name, has_like):
    path = FORMAT_1.with_name("format-2") / f"{name}.npz"
    with pytest.warns(UserWarning, match="played a wrong pulse"):
        read = ig.load(path, like=stored.half_filtered()[1] if has_like else None)
    with np.load(path) as file:
        assert_same((read.pulse.n, read.value, read.history), (file["n"], file["value"], file["history"]))
    control = (read.lane(0) if name.endswith("sweep") else read).control
    assert_close(control().n, np.repeat(control.control.n, 4, axis=0), 0)


def test_a_line_and_its_waveform_are_kept(tmp_path):
    control = stored.through_a_line()
    read, mapped = (
        ig.load(FORMAT_1.with_name("format-3") / f"{name}.npz") for name in ("line", "mapped-line")
    )
    assert (read.sampling_error, read.substeps) == (1e-7, 2)
    assert_same(read.control(), control(), 1e-14)
    assert_same(read.control.continuous_shape().breaks, (0.2,), 1e-14)
    ig.save(tmp_path / "again.npz", mapped)  # Its function is not in the file.
    for each in (read, mapped, ig.load(tmp_path / "again.npz")):
        assert_same(each.control.waveform(), control.control(), 1e-15)
    with pytest.raises(ValueError, match="loaded without its class"):
        stored.first_example()[0].sampling_error(mapped.control)


@pytest.mark.slow
def test_a_stored_run_in_refined_steps_resumes(tmp_path):
    checkpoint = shutil.copy(FORMAT_1.with_name("format-7") / "checkpoint-refined.npz", tmp_path)
    with np.load(checkpoint) as file:
        earlier, factor = file["history"], file["run/factor"]
    result = stored.in_continuous_time(checkpoint=checkpoint)
    assert_close(result.history[: len(earlier)], earlier, 0)
    assert result.substeps >= factor > 1
    assert result.sampling_error < 1e-9


@pytest.mark.slow
def test_a_stored_run_with_a_key_goes_on_with_the_same_draws(tmp_path):
    checkpoint = shutil.copy(FORMAT_1.with_name("format-7") / "checkpoint-keyed.npz", tmp_path)
    solve = stored.checkpointed_runs()["keyed"]
    assert np.load(checkpoint)["run/steps"] == 3
    assert_close(solve(max_steps=6, checkpoint=checkpoint).history, solve(max_steps=6).history, 1e-9)


@pytest.mark.slow
def test_a_stored_run_under_limits_goes_on_until_it_meets_them(tmp_path):
    checkpoint = shutil.copy(FORMAT_1.with_name("format-8") / "checkpoint-limited.npz", tmp_path)
    cut_short = ig.load(FORMAT_1.with_name("format-4") / "infeasible.npz")
    resumed = stored.under_limits(checkpoint=checkpoint)
    assert_close(resumed.history[:3], cut_short.history[:3], 0)
    assert resumed.status == ig.Status.stationary
    assert 0.99e-3 < stored.penalised()[0].terms(resumed.control)["objective"] <= 1e-3


def test_a_stored_infeasible_result_still_says_what_it_misses():
    result = ig.load(FORMAT_1.with_name("format-4") / "infeasible.npz")
    assert (result.status, result.at_most) == (ig.Status.infeasible, {"objective": 1e-3})
    assert "'objective' is 0.228307, which misses its limit of 0.001 by 0.227" in result.message
    assert "step limit" in result.message


def test_stored_bounds_and_frozen_arrays_still_hold():
    control = ig.load(FORMAT_1 / "frozen.npz").control
    result = ig.optimize(lambda control: -control().u.sum() - control().n.sum(), control)
    assert_close(result.pulse.u[:, 0], stored.U, 0)
    assert_close(result.pulse.n, 3, 1e-12)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6, 7, 8])
@pytest.mark.parametrize("name", ["default", "adam", "sweep"])
def test_a_stored_checkpoint_resumes(name, version, tmp_path):
    solve, checkpoint = stored.checkpointed_runs()[name], tmp_path / "checkpoint.npz"
    shutil.copy(FORMAT_1.with_name(f"format-{version}") / f"checkpoint-{name}.npz", checkpoint)
    with np.load(checkpoint) as file:
        assert file["format_version"] == version
        assert np.all(file["run/steps"] == 3)
    paused, fresh = solve(max_steps=3, checkpoint=checkpoint), solve(max_steps=6)
    assert_close(paused.terms["objective"], fresh.history[..., 3], 1e-9)
    resumed = solve(max_steps=6, checkpoint=checkpoint)
    assert_close(resumed.history, fresh.history, 1e-9)
    assert_close(resumed.evaluations, fresh.evaluations, 0)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", ["penalised", pytest.param("penalised-sweep", marks=pytest.mark.slow)])
def test_a_stored_quasi_newton_run_goes_on_with_its_history(name, version, tmp_path):
    solve, checkpoint = stored.checkpointed_runs()[name], tmp_path / "checkpoint.npz"
    shutil.copy(FORMAT_1.with_name(f"format-{version}") / f"checkpoint-{name}.npz", checkpoint)
    with np.load(checkpoint) as file:
        earlier = file["history"] if "history" in file else file["logged"][file["logged_lanes"] == 0]
    result = solve(checkpoint=checkpoint)
    result = result.lane(0) if name.endswith("sweep") else result
    assert_close(result.history[:4], earlier, 0)
    assert np.all(np.diff(result.history) < 0)
    assert result.status is ig.Status.stationary
    assert result.evaluations > result.steps
    energy = 1e-4 * np.sum(result.pulse.u**2) / 2
    assert_close([result.terms["objective"], result.terms["energy"]], [replayed(result.pulse), energy], 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["filtered", "saturated", "filtered-sweep"])
def test_a_stored_run_whose_wrapper_has_been_corrected_goes_on_with_the_right_loss(name, tmp_path):
    solve = stored.checkpointed_runs()[name]
    checkpoint = shutil.copy(FORMAT_1.with_name("format-4") / f"checkpoint-{name}.npz", tmp_path)
    with np.load(checkpoint) as file:
        earlier = file["history"] if "history" in file else file["logged"][file["logged_lanes"] == 0]
    with pytest.warns(UserWarning, match="played a wrong pulse. The run goes on from its best point"):
        paused = solve(max_steps=3, checkpoint=shutil.copy(checkpoint, tmp_path / "copy.npz"))
    with pytest.warns(UserWarning, match="played a wrong pulse"):
        solve(max_steps=4, checkpoint=checkpoint)
    with warnings.catch_warnings(action="error"):
        resumed = solve(max_steps=6, checkpoint=checkpoint)
    paused, resumed = (each.lane(0) if name.endswith("sweep") else each for each in (paused, resumed))
    assert abs(paused.value - earlier[-1]) > 1e-8
    assert_close([paused.value, resumed.value], [replayed(paused.pulse), replayed(resumed.pulse)], 1e-13)
    assert_close(resumed.history[:4], earlier, 0)
    assert resumed.steps == 6
    assert resumed.value < paused.value


@pytest.mark.slow
def test_a_stored_run_with_a_corrected_wrapper_is_still_refused_for_another_problem(tmp_path):
    sample = FORMAT_1.with_name("format-4") / "checkpoint-filtered.npz"
    checkpoint = Path(shutil.copy(sample, tmp_path))
    with pytest.raises(ValueError, match="is of another problem"):
        ig.optimize(*stored.filtered(0.499), checkpoint=checkpoint)
    assert checkpoint.read_bytes() == sample.read_bytes()


@pytest.mark.slow
def test_the_checkpoints_of_two_hosts_resume_in_one_process(tmp_path):
    solve, checkpoint = stored.checkpointed_runs()["shared"], tmp_path / "checkpoint-shared.npz"
    first, second = sorted(FORMAT_1.glob("checkpoint-shared.npz.?-of-2"))
    fresh = solve(max_steps=6)
    shutil.copy(first, tmp_path)
    with pytest.warns(UserWarning, match=r"1-of-2 is missing, so 2 of 5 lanes start again"):
        assert solve(max_steps=0, checkpoint=checkpoint).steps.tolist() == [3, 3, 3, 0, 0]
    shutil.copy(second, tmp_path)
    assert solve(max_steps=0, checkpoint=checkpoint).steps.tolist() == [3] * 5
    assert [path.name for path in tmp_path.iterdir()] == [checkpoint.name]
    assert_close(solve(max_steps=6, checkpoint=checkpoint).history, fresh.history, 1e-9)


@pytest.mark.slow
def test_lanes_that_waited_for_their_turn_keep_their_moments(tmp_path):
    solve = stored.checkpointed_runs()["shared"]
    checkpoint = shutil.copy(FORMAT_1.with_name("format-4") / "checkpoint-shared.npz", tmp_path)
    assert np.load(checkpoint)["parked_lanes"].tolist() == [2, 3, 4]
    assert_close(solve(max_steps=6, checkpoint=checkpoint).history, solve(max_steps=6).history, 1e-9)


def test_evaluations_are_stored(tmp_path):
    result = stored.checkpointed_runs()["default"](max_steps=3)
    ig.save(tmp_path / "result.npz", result)
    for path in (tmp_path / "result.npz", FORMAT_1.with_name("format-2") / "result.npz"):
        assert (ig.load(path).steps, ig.load(path).evaluations) == (3, result.evaluations)
    assert ig.load(FORMAT_1 / "batch.npz").lane(0).evaluations is None


def test_a_batch_round_trips_and_numpy_alone_reads_it(tmp_path):
    result = stored.checkpointed_runs()["sweep"]()
    ig.save(tmp_path / "batch", result)
    assert_same(ig.load(tmp_path / "batch"), result)
    assert_same(ig.load(tmp_path / "batch").lane(1).control(), result.lane(1).pulse, 1e-15)
    assert_same(
        ig.load(FORMAT_1 / "batch.npz").best().control(), ig.load(FORMAT_1 / "batch.npz").best().pulse
    )
    with np.load(tmp_path / "batch", allow_pickle=False) as file:
        arrays = dict(file)
    assert arrays["format_version"] == 4
    assert_close(arrays["evaluations"], result.evaluations, 0)
    assert json.loads(str(arrays["header"]))["versions"]["jax"] == jax.__version__
    assert_close(arrays["u"], result.pulse.u, 0)


class Ramp(ig.Control):
    slope: jax.Array
    segments: int = eqx.field(static=True, default=4)

    def __call__(self):
        return ig.Pulse(self.slope * jnp.arange(self.segments), jnp.ones(self.segments), 0.5)


def test_bfloat16_parameters_come_back_as_they_were_and_as_format_1_wrote_them(tmp_path):
    slope, path = jnp.array(3.5, jnp.bfloat16), tmp_path / "result.npz"
    ig.save(path, stored.result_of(Ramp(slope)))
    with np.load(path) as file:
        entries = dict(file)
    assert entries["control/slope"] == 3.5
    header = {
        key: value for key, value in json.loads(str(entries["header"])).items() if key != "narrow_types"
    }
    np.savez(
        tmp_path / "raw.npz", **entries | {"header": json.dumps(header), "control/slope": np.asarray(slope)}
    )
    for name in (path, tmp_path / "raw.npz"):
        read = ig.load(name, like=Ramp(slope * 0)).control.slope
        assert (read, read.dtype) == (3.5, jnp.bfloat16)


def test_a_users_control_needs_a_template_but_its_pulse_does_not(tmp_path):
    path = tmp_path / "result.npz"
    ig.save(path, stored.result_of(Ramp(jnp.array(3.0))))
    assert_close(ig.load(path).control().u[:, 0], [0, 3, 6, 9], 0)
    assert ig.load(path, like=Ramp(jnp.array(0.0))).control.slope == 3
    with pytest.raises(ValueError, match="`like`"):
        ig.load(path, like=Ramp(jnp.array(0.0), 5))


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_refused(kept, tmp_path):
    data = (FORMAT_1 / "piecewise.npz").read_bytes()
    (tmp_path / "cut.npz").write_bytes(data[: int(kept * len(data))])
    with pytest.raises(ValueError, match=r"cut\.npz.*(cut short|truncated)"):
        ig.load(tmp_path / "cut.npz")


def test_a_newer_format_and_another_kind_of_file_are_refused(tmp_path):
    with np.load(FORMAT_1 / "piecewise.npz") as file:
        np.savez(tmp_path / "newer.npz", **{**file, "format_version": 99})
    with pytest.raises(ValueError, match=r"99.*[Uu]pgrade"):
        ig.load(tmp_path / "newer.npz")
    with pytest.raises(ValueError, match="checkpoint"):
        ig.load(FORMAT_1 / "checkpoint-default.npz")


def test_a_failed_write_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    (tmp_path / "result.npz").write_text("earlier")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        ig.save(tmp_path / "result.npz", stored.result_of(CONTROLS["piecewise"]))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
