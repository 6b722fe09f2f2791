import jax
import numpy as np
import pytest
from cases import assert_close, first_example, guess, replayed

import ingrape as ig


def test_it_sees_each_accepted_step_and_changes_none():
    seen = []
    plain, watched = (ig.optimize(first_example(), guess(), callback=each) for each in (None, seen.append))
    assert_close(watched.history, plain.history, 0)
    assert [step.steps for step in seen] == list(range(1, plain.steps + 1))
    assert [step.status for step in seen] == [ig.Status.running] * (plain.steps - 1) + [plain.status]
    for step in seen:
        assert_close([step.value, step.history[-1], replayed(step.control())], replayed(step.pulse), 1e-14)


def test_it_stops_a_run_that_then_saves_and_resumes(tmp_path):
    options = {"checkpoint": tmp_path / "checkpoint.npz"}
    stopped = ig.optimize(
        first_example(), guess(), callback=lambda step: np.int32(step.steps) == 2, **options
    )
    ig.save(tmp_path / "result.npz", stopped)
    assert (stopped.steps, ig.load(tmp_path / "result.npz").status) == (2, ig.Status.stopped)
    seen = []
    resumed = ig.optimize(first_example(), guess(), callback=seen.append, **options)
    assert seen[0].steps == 3
    assert_close(resumed.history, ig.optimize(first_example(), guess()).history, 0)


def test_its_error_loses_no_step(tmp_path):
    with pytest.raises(ZeroDivisionError):
        ig.optimize(
            first_example(), guess(), callback=lambda step: 0 / (step.steps - 3), checkpoint=tmp_path / "c"
        )
    assert np.load(tmp_path / "c")["run/steps"] == 3


def test_it_is_refused_where_it_could_not_be_called():
    with pytest.raises(TypeError, match="function of a Result"):
        ig.optimize(first_example(), guess(), callback=True)
    with pytest.raises(ValueError, match="`callback` cannot work under `jit`"):
        jax.jit(lambda control: ig.optimize(first_example(), control, callback=print))(guess())
