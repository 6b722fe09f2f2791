"""Calibration of a qubit that SciPy simulates, and which is not the one in the model."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from functools import cache, reduce

import numpy as np
import pytest
from cases import assert_close
from oracles import SX, SY, SZ
from scipy.linalg import expm

import ingrape as ig

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

MODEL = ig.GateProblem(ig.System(0 * SZ, [SX / 2, SY / 2]), SX)
FLIP = np.c_[np.full(6, np.pi / 3), np.zeros(6)]
GUESS = ig.PiecewiseConstant(FLIP, duration=3.0, u_bounds=(-1.3, 1.3))


def true_loss(control):
    pulse = control() if callable(control) else control
    fields = np.asarray(pulse.u) @ [[1.06, 0.02], [0, 0.95]]
    steps = expm(-0.25j * (np.tensordot(fields, [SX, SY], 1) + 0.08 * SZ))
    return float(2 / 3 * (1 - abs(np.trace(SX @ reduce(np.matmul, steps[::-1])) / 2) ** 2))


class Device:
    """It keeps each pulse and reading. `faults` are what happens in place of some, by their numbers."""

    def __init__(self, noise=0.0, faults=(), seed=0, loss=true_loss):
        self.noise, self.faults, self.loss = noise, dict(faults), loss
        self.pulses, self.readings, self.rng = [], [], np.random.default_rng(seed)

    def __call__(self, control):
        fault = self.faults.pop(len(self.pulses), None)
        if isinstance(fault, BaseException):
            raise fault
        self.pulses.append(control())
        reading = self.loss(control) + self.noise * self.rng.normal()
        self.readings.append(reading if fault is None or (callable(fault) and fault() is None) else fault)
        return self.readings[-1]

    @property
    def drives(self):
        return np.array([pulse.u for pulse in self.pulses])


@cache
def undisturbed(has_model, noise):
    device = Device(noise)
    return device, ig.lab.calibrate(device, GUESS, **options(has_model, noise))


def options(has_model, noise):
    return {
        "problem": MODEL if has_model else None,
        "noise": noise,
        "budget": 12 if has_model and not noise else 60,
    }


EACH_SEARCH = pytest.mark.parametrize(
    ("has_model", "noise"), [(True, 0), (True, 1e-4), (False, 0), (False, 1e-4)]
)


@EACH_SEARCH
def test_each_search_lowers_the_true_loss_within_its_budget_and_limits(has_model, noise):
    device, result = undisturbed(has_model, noise)
    share = {(True, 0): 1e-4, (True, 1e-4): 2e-3, (False, 0): 1e-2, (False, 1e-4): 0.5}[has_model, noise]
    assert true_loss(result.control) < share * true_loss(GUESS)
    assert result.evaluations == len(device.readings) <= options(has_model, noise)["budget"]
    assert (result.history.tolist(), result.status) == (device.readings, ig.Status.max_steps)
    assert abs(device.drives).max() <= 1.3
    assert_close(result.value, true_loss(result.pulse), 4 * noise / 6**0.5)


def test_with_a_model_only_the_stiff_directions_are_searched():
    steps = (undisturbed(True, 0)[0].drives - FLIP).reshape(-1, 12)
    assert np.linalg.matrix_rank(steps, 1e-9) == 3


def test_the_value_is_not_the_luckiest_reading():
    errors = []
    for seed in range(16):
        device = Device(0.01, seed=seed)
        result = ig.lab.calibrate(device, GUESS, problem=MODEL, noise=0.01, budget=40)
        assert_close(result.value, np.mean(device.readings[-4:]), 1e-15)
        assert_close(device.drives[-4:], np.broadcast_to(result.pulse.u, (4, 6, 2)), 0)
        errors.append((result.value - true_loss(result.control)) / 0.005)
    assert abs(np.mean(errors)) < 3 / 16**0.5


def test_noise_that_was_not_stated_is_found_out():
    with pytest.warns(UserWarning, match="although `noise` is 0"):
        result = ig.lab.calibrate(device := Device(1e-3), GUESS, problem=MODEL, budget=60)
    assert result.value == device.readings[-1] > min(device.readings)


def test_a_reading_may_have_another_scale_and_an_offset():
    device = Device(loss=lambda control: 0.05 + 20 * true_loss(control))
    assert true_loss(ig.lab.calibrate(device, GUESS, problem=MODEL, budget=20).control) < 1e-5


def test_the_search_widens_where_the_model_is_blind():
    """The device also dislikes a ramp, which the model's Hessian knows nothing of."""
    device = Device(loss=lambda c: true_loss(c) + 0.01 * float(c.u[0, 0] - c.u[5, 0] - 0.2) ** 2)
    result = ig.lab.calibrate(device, GUESS, problem=MODEL, budget=130)
    assert min(device.readings[:12]) > 3e-4
    assert result.value < 3e-6


def test_a_guess_that_the_model_can_improve_costs_one_reading():
    raw = ig.PiecewiseConstant(0.5 * FLIP + 0.1, duration=3.0, u_bounds=(-1.3, 1.3))
    result = ig.lab.calibrate(device := Device(), raw, problem=MODEL, budget=14)
    assert MODEL(device.pulses[1]) < 1e-9
    assert true_loss(result.control) < 1e-5


@pytest.mark.parametrize("has_model", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_every_pulse_keeps_a_slew_limit_and_pinned_values(has_model):
    high = np.r_[0, [1.7] * 4, 0][:, None] * [1, 0.2]
    arch = ig.PiecewiseConstant(
        np.c_[[0, 1.45, 1.7, 1.7, np.pi * 2 - 4.85, 0], np.zeros(6)], duration=3.0, u_bounds=(-high, high)
    )
    result = ig.lab.calibrate(device := Device(), ig.controls.SlewLimited(arch, 2.9), **options(has_model, 0))
    assert np.all(abs(device.drives) <= high)
    assert abs(np.diff(device.drives, axis=1)).max() <= 1.45 * (1 + 1e-12)
    assert result.value < 0.1 * device.readings[0]


@pytest.mark.slow
def test_n_leaves_its_bound_and_is_never_negative():
    def relaxed(n, gamma):
        """The excited population, from the ground state."""
        return reduce(
            lambda p, n: (share := n / (2 * n + 1)) + (p - share) * np.exp(-gamma * (2 * n + 1)), n, 0
        )

    guess, target = ig.PiecewiseConstant(None, [0, 0, 1.0, 0], duration=4.0), relaxed([0, 0, 1.0, 0], 0.1)
    bath = [0.1**0.5 * np.array([[0, 1], [0, 0]]), 0.1**0.5 * np.array([[0, 0], [1, 0]])]
    model = ig.Problem(
        ig.System(SZ, [], bath[:1], [bath]), [1, 0], ig.Distance(np.diag([1 - target, target]))
    )
    for gamma in (0.07, 0.13):
        device = Device(
            loss=lambda c, gamma=gamma: 2 * (relaxed(np.asarray(c().n[:, 0]), gamma) - target) ** 2
        )
        assert ig.lab.calibrate(device, guess, problem=model, budget=12).value < 1e-8
        assert min(pulse.n.min() for pulse in device.pulses) >= 0


@pytest.mark.slow
def test_a_large_hessian_is_sketched():
    guess = ig.PiecewiseConstant(np.repeat(FLIP, 40, 0), duration=3.0)
    device = ig.GateProblem(ig.System(0.04 * SZ, [0.53 * SX, SY / 2]), SX)
    assert ig.lab.calibrate(device, guess, problem=MODEL, budget=12).value < 1e-4 * device(guess)


@EACH_SEARCH
def test_failed_readings_are_survived(has_model, noise):
    device = Device(noise, {0: np.nan, 2: np.inf, 5: np.nan, 6: np.nan, 7: -np.inf, 59: np.nan})
    with pytest.warns(UserWarning, match=r"\d of \d+ measurements failed"):
        result = ig.lab.calibrate(device, GUESS, **options(has_model, noise) | {"budget": 60})
    assert true_loss(result.control) < (0.002 if has_model else 0.7) * true_loss(GUESS)
    assert_close(result.value, true_loss(result.control), 3 * noise)


@EACH_SEARCH
def test_a_device_that_never_answers_gives_the_guess_back(has_model, noise):
    with pytest.warns(UserWarning, match="9 of 9"):
        result = ig.lab.calibrate(lambda _: np.nan, GUESS, **options(has_model, noise) | {"budget": 9})
    assert (result.status, result.pulse.u.tolist()) == (ig.Status.nonfinite, FLIP.tolist())


@EACH_SEARCH
@pytest.mark.parametrize("budget", [1, 2, 3, 6])
def test_a_small_budget_is_kept(has_model, noise, budget):
    result = ig.lab.calibrate(
        device := Device(noise), GUESS, **options(has_model, noise) | {"budget": budget}
    )
    assert len(device.readings) == budget
    assert_close(result.value, true_loss(result.control), 4 * noise)


@EACH_SEARCH
def test_a_resumed_run_repeats_nothing_and_ends_alike(has_model, noise, tmp_path):
    def press_ctrl_c():
        os.kill(os.getpid(), signal.SIGINT)

    device = Device(noise, {0: OSError("no answer"), 3: KeyboardInterrupt(), 6: press_ctrl_c, 10: OSError()})
    call = {"checkpoint": tmp_path / "run.jsonl", **options(has_model, noise)}
    for kind, count in [(OSError, 0), (ig.Interrupted, 3), (ig.Interrupted, 7), (OSError, 10)]:
        with pytest.raises(kind) as caught:
            ig.lab.calibrate(device, GUESS, **call)
        assert (caught.value.result.evaluations, caught.value.result.status) == (count, ig.Status.interrupted)
    with (tmp_path / "run.jsonl").open("a") as file:
        file.write('{"reading": 0.001, "parameters": [1.04')  # as a crash leaves it
    whole, expected = undisturbed(has_model, noise)
    for _ in range(2):
        result = ig.lab.calibrate(device, GUESS, **call)
        assert (device.readings, result.value) == (whole.readings, expected.value)
        assert_close(result.pulse.u, expected.pulse.u, 0)


@EACH_SEARCH
@pytest.mark.parametrize("changes", [{}, {"seed": 1, "problem": None}], ids=["alike", "another search"])
def test_a_larger_budget_goes_further_with_all_of_the_history(has_model, noise, changes, tmp_path):
    device, call = Device(noise), {"checkpoint": tmp_path / "run", **options(has_model, noise)}
    first = ig.lab.calibrate(device, GUESS, **call | {"budget": 9 if has_model else 45})
    results = [ig.lab.calibrate(device, GUESS, **call | {"budget": 90} | changes) for _ in range(2)]
    assert results[0].history.tolist() == results[1].history.tolist() == device.readings
    assert_close(results[1].pulse.u, results[0].pulse.u, 1e-12)
    assert first.evaluations < len(device.readings) <= 90
    assert true_loss(results[0].control) <= true_loss(first.control) + noise
    if not noise:
        assert len(np.unique(device.drives, axis=0)) == len(device.readings)


def test_a_search_that_starts_over_wastes_no_reading_on_the_models_optimum(tmp_path):
    for budget in (6, 7, 30, 30):
        device = Device()
        result = ig.lab.calibrate(device, GUESS, problem=MODEL, budget=budget, checkpoint=tmp_path / "run")
    assert (result.status, device.readings) == (ig.Status.reached_tol, [])
    assert result.history[7:].max() < 0.1 * result.history[0]


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_model_that_joins_later_has_its_optimum_read_once(noise, tmp_path):
    poor = ig.PiecewiseConstant(0.4 * FLIP, duration=3.0, u_bounds=(-1.3, 1.3))
    optimum, device = ig.optimize(MODEL, poor).pulse.u, Device(noise)
    for problem, budget in [(None, 10), (MODEL, 14), (MODEL, 40)]:
        ig.lab.calibrate(
            device, poor, problem=problem, noise=noise, budget=budget, checkpoint=tmp_path / "run"
        )
    assert np.flatnonzero(abs(device.drives - optimum).max((1, 2)) < 1e-9).tolist() == [10]


def test_without_a_checkpoint_the_error_can_go_on():
    with pytest.raises(ZeroDivisionError) as caught:
        ig.lab.calibrate(device := Device(faults={5: ZeroDivisionError()}), GUESS, **options(True, 0))
    while controls := (calibration := caught.value.calibration).ask():
        calibration.tell(list(map(device, controls)))
    assert calibration.result.history.tolist() == undisturbed(True, 0)[0].readings


def test_ctrl_c_while_the_search_thinks_loses_nothing(monkeypatch):
    calibration, device = ig.lab.Calibration(GUESS, **options(True, 0)), Device()
    while controls := calibration.ask():
        calibration.tell(device(controls[0]))
        if len(device.readings) == 4:
            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
                patch.setattr(np.linalg, "eigh", Device(faults={0: KeyboardInterrupt()}))
                calibration.ask()
    assert device.readings == undisturbed(True, 0)[0].readings


@EACH_SEARCH
def test_ask_and_tell_is_the_same_search(has_model, noise):
    calibration, device = ig.lab.Calibration(GUESS, **options(has_model, noise)), Device(noise)
    idle = ig.lab.Calibration(GUESS, **options(has_model, noise))  # It must not block the other.
    for _ in range(2):
        idle.tell(true_loss(idle.ask()[0]))
    while not calibration.done:
        assert calibration.result.status == ig.Status.running
        calibration.tell([device(control) for control in calibration.ask()[:4]])
    assert (calibration.ask(), calibration.result.value) == ([], undisturbed(has_model, noise)[1].value)


def test_no_thread_outlives_its_calibration():
    before = set(threading.enumerate())
    ig.lab.calibrate(Device(), GUESS, budget=20)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


def test_readings_must_match_what_was_asked():
    calibration = ig.lab.Calibration(GUESS, budget=5)
    with pytest.raises(ValueError, match="Call `ask` first"):
        calibration.tell([0.1])
    calibration.ask()
    with pytest.raises(ValueError, match="2 readings, but 1 control"):
        calibration.tell([0.1, 0.2])
    for wrong in (None, "0.1", 1j, [0.1, 0.2]):
        with pytest.raises(TypeError, match="`measure` must return one real number"):
            ig.lab.calibrate(lambda _, wrong=wrong: wrong, GUESS, budget=5)


@pytest.mark.parametrize(
    ("change", "control", "message"),
    [
        (lambda text: "t,u1\n0,1", GUESS, "not the checkpoint of a calibration"),
        (lambda text: text.replace('"format": 1', '"format": 2'), GUESS, "Upgrade ingrape"),
        (lambda text: text.replace('"reading"', "", 1), GUESS, "line 2: is damaged"),
        (str, ig.PiecewiseConstant(0.9 * FLIP, duration=3.0), "began with another pulse"),
        (str, ig.PiecewiseConstant(FLIP, duration=3.0, u_bounds=(0, 1.05)), "outside the limits"),
    ],
)
def test_a_foreign_checkpoint_is_refused_and_kept(change, control, message, tmp_path):
    ig.lab.calibrate(Device(), GUESS, budget=6, checkpoint=(path := tmp_path / "run"))
    path.write_text(text := change(path.read_text()))
    with pytest.raises(ValueError, match=message):
        ig.lab.calibrate(Device(), control, budget=9, checkpoint=path)
    assert path.read_text() == text


def test_two_runs_cannot_share_a_checkpoint(tmp_path):
    def nested(_):
        return ig.lab.calibrate(Device(), GUESS, budget=2, checkpoint=tmp_path / "run").value

    with pytest.raises(ValueError, match="another calibration is using"):
        ig.lab.calibrate(nested, GUESS, budget=2, checkpoint=tmp_path / "run")
    first, second = (ig.lab.Calibration(GUESS, budget=2, checkpoint=tmp_path / "run") for _ in range(2))
    first.tell(true_loss(first.ask()[0]))
    with pytest.raises(ValueError, match="was changed by something else"):
        second.tell(true_loss(second.ask()[0]))


def test_the_stored_checkpoint_resumes_with_its_history(root, tmp_path):
    path = shutil.copy(root / "tests/files/format-calibration-1/calibration.jsonl", tmp_path)
    lines = [json.loads(line) for line in (tmp_path / "calibration.jsonl").read_text().splitlines()]
    stored = [line["reading"] for line in lines if "reading" in line]
    with pytest.warns(UserWarning, match="1 of 40 measurements failed"):
        result = ig.lab.calibrate(
            device := Device(1e-4), GUESS, problem=MODEL, noise=1e-4, budget=40, checkpoint=path
        )
    np.testing.assert_array_equal(result.history, np.array(stored + device.readings, float))
    assert true_loss(result.control) < 1e-4


@pytest.mark.slow
def test_a_killed_process_loses_no_reading(tmp_path):
    program = """
import os, signal, sys, jax, numpy as np, ingrape as ig
jax.config.update("jax_enable_x64", True)
calls = []
def measure(control):
    calls.append(1)
    return 1 + float(control.u.sum()) ** 2 if len(calls) < 6 else os.kill(os.getpid(), signal.SIGKILL)
ig.lab.calibrate(measure, ig.PiecewiseConstant([1.0, 2.0], duration=1.0), budget=9, checkpoint=sys.argv[1])"""
    assert subprocess.run([sys.executable, "-c", program, tmp_path / "run"]).returncode == -signal.SIGKILL
    device, guess = (
        Device(loss=lambda c: 1 + float(c.u.sum()) ** 2),
        ig.PiecewiseConstant([1.0, 2.0], duration=1.0),
    )
    assert ig.lab.calibrate(device, guess, budget=9, checkpoint=tmp_path / "run").evaluations == 9
    assert len(device.readings) == 4


def test_the_result_is_stored_and_drawn_as_any_other(tmp_path):
    ig.save(tmp_path / "result.npz", result := undisturbed(True, 1e-4)[1])
    assert_close(ig.load(tmp_path / "result.npz").control.u, result.pulse.u, 0)
    assert_close(ig.plot.convergence(result).lines[0].get_ydata(), result.history, 0)


def test_optimize_sends_a_measured_loss_here():
    with pytest.raises(TypeError, match=r"lab\.calibrate"):
        ig.optimize(true_loss, GUESS)
