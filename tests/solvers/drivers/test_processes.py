"""Real signals, several devices and several hosts."""

import os
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import oracles
import pytest
from cases import assert_close, replayed
from hosts import ADDRESS, exit_codes, started, wait_until

import ingrape as ig

pytestmark = pytest.mark.slow

JOB = Path(__file__).with_name("job.py")
job = SimpleNamespace(**runpy.run_path(JOB))


def stop_at_first_checkpoint(kind, folder, how):
    checkpoint = folder / "checkpoint.npz"
    before = checkpoint.stat().st_mtime_ns if checkpoint.exists() else None
    with subprocess.Popen([sys.executable, JOB, kind, folder / "result.npz", checkpoint]) as child:
        while child.poll() is None and not (checkpoint.exists() and checkpoint.stat().st_mtime_ns != before):
            time.sleep(0.002)
        child.send_signal(how)
    return child.returncode


@pytest.mark.parametrize("kind", ["long_optimize", "long_sweep"])
def test_a_run_survives_sigterm_ctrl_c_and_kill_and_resumes_to_the_same_result(kind, tmp_path):
    solve, checkpoint = getattr(job, kind), tmp_path / "checkpoint.npz"
    whole = solve()
    for how in (signal.SIGTERM, signal.SIGINT):
        assert stop_at_first_checkpoint(kind, tmp_path, how) == 0
        partial = ig.load(tmp_path / "result.npz")
        assert np.any(partial.status == ig.Status.interrupted)
        assert np.all(partial.value <= partial.history[..., 0])
        assert_close(np.load(checkpoint)["run/steps"], partial.steps, 0)
    assert stop_at_first_checkpoint(kind, tmp_path, signal.SIGKILL) == -signal.SIGKILL
    with np.load(checkpoint) as stored:
        assert 0 < stored["run/steps"].sum() < np.sum(whole.steps)

    assert (tmp_path / ".checkpoint.npz.lock").exists()

    resumed = solve(checkpoint)
    assert sorted(os.listdir(tmp_path)) == ["checkpoint.npz", "result.npz"]
    assert_close(resumed.history, whole.history, 0)
    assert_close(resumed.pulse.u, whole.pulse.u, 0)
    kept = checkpoint.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        solve(checkpoint, z=0.499)
    assert checkpoint.read_bytes() == kept


def test_a_second_run_on_a_checkpoint_is_refused(tmp_path):
    checkpoint = tmp_path / "checkpoint.npz"
    with subprocess.Popen([sys.executable, JOB, "limited", tmp_path / "result.npz", checkpoint]) as child:
        try:
            wait_until(checkpoint.exists, child)
            for solve in (job.limited, job.long_optimize):
                with pytest.raises(
                    ValueError, match=r"another run is using the checkpoint .*checkpoint\.npz"
                ):
                    solve(checkpoint)
        finally:
            child.kill()


def assert_same_as_here(path):
    there, here = ig.load(path), job.spread()
    assert_close(there.steps, here.steps, 0)
    assert_close(there.history, here.history, 1e-9)
    for lane, z in enumerate(job.HEIGHTS):
        assert replayed(there.lane(lane).pulse, oracles.density([0, 0, z])) < 1e-10


def test_seven_lanes_on_three_devices(tmp_path):
    command = [sys.executable, JOB, "devices", tmp_path / "result.npz"]
    assert subprocess.check_output(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}).split() == [b"3"]
    assert_same_as_here(tmp_path / "result.npz")


def on_hosts(count, folder, kind, *arguments):
    commands = [[JOB, kind, f"{rank}.npz", *arguments] for rank in range(count)]
    places = [{"ADDRESS": ADDRESS, "HOSTS": str(count), "RANK": str(rank)} for rank in range(count)]
    return started(commands, folder, places)


def both_have_checkpoints(folder):
    return lambda: len(list(folder.glob("state.?-of-2"))) == 2


def test_two_hosts_further_apart_than_a_collective_would_wait(tmp_path):
    with on_hosts(2, tmp_path, "late", 36) as hosts:
        assert exit_codes(hosts) == [0, 0]
    assert_same_as_here(tmp_path / "0.npz")
    assert_same_as_here(tmp_path / "1.npz")


def test_a_sweep_resumes_on_other_numbers_of_hosts_to_the_same_result(tmp_path):
    whole, checkpoint = job.limited(steps=40), tmp_path / "state"
    job.limited(checkpoint, 10)
    for count, steps in ((2, 20), (3, 30)):
        with on_hosts(count, tmp_path, "limited", "state", steps) as hosts:
            assert exit_codes(hosts) == [0] * count
        names = sorted(path.name for path in tmp_path.glob("state*"))
        assert names == [f"state.{rank}-of-{count}" for rank in range(count)]
    # No step is allowed, so these can only be the stored ones.
    assert_close(job.limited(checkpoint, 0).history, whole.history[:, :31], 1e-13)
    assert [path.name for path in tmp_path.glob("state*")] == ["state"]
    resumed = job.limited(checkpoint, 40)
    assert_close(resumed.history, whole.history, 1e-13)
    assert_close(resumed.pulse.u, whole.pulse.u, 1e-13)


def test_sigterm_on_one_host_ends_both_with_the_whole_result(tmp_path):
    with on_hosts(2, tmp_path, "limited", "state") as hosts:
        wait_until(both_have_checkpoints(tmp_path), *hosts)
        hosts[1].terminate()
        assert exit_codes(hosts) == [0, 0]
    first, second = (ig.load(tmp_path / f"{rank}.npz") for rank in (0, 1))
    assert np.all(first.steps > 0)
    assert_close(first.history, second.history, 0)
    assert_close(job.limited(tmp_path / "state", 0).history, first.history, 0)


def test_when_a_host_dies_the_first_keeps_its_work_and_says_so(tmp_path):
    with on_hosts(2, tmp_path, "limited", "state") as hosts:
        wait_until(both_have_checkpoints(tmp_path), *hosts)
        hosts[1].kill()
        assert exit_codes(hosts) == [1, -signal.SIGKILL]
    assert "host 1 of 2 has died" in (tmp_path / "0.err").read_text().splitlines()[-1]
    result, kept = ig.load(tmp_path / "0.npz"), job.limited(tmp_path / "state", 0)
    assert np.isnan(result.value).tolist() == [False] * 4 + [True] * 3
    assert np.all(result.status[4:] == ig.Status.interrupted)
    assert_close(kept.value[:4], result.value[:4], 1e-15)
    assert np.all(kept.steps > 0)


def test_when_the_coordinator_dies_the_other_says_where_its_work_is(tmp_path):
    with on_hosts(2, tmp_path, "limited", "state") as hosts:
        wait_until(both_have_checkpoints(tmp_path), *hosts)
        hosts[0].kill()
        assert all(exit_codes(hosts))
    wait_until(lambda: "The work so far is in state.*" in (tmp_path / "1.err").read_text())
    assert np.all(job.limited(tmp_path / "state", 0).steps > 0)


def test_an_error_on_one_host_ends_the_other_with_its_cause(tmp_path):
    with on_hosts(2, tmp_path, "bad_last_lane") as hosts:
        assert exit_codes(hosts) == [1, 1]
    assert "host 1 of 2 failed: in lane 7" in (tmp_path / "0.err").read_text()
