"""Real signals, several devices and several hosts."""

import os
import runpy
import shutil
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
def test_a_run_survives_ctrl_c_and_kill_and_resumes_to_the_same_result(kind, tmp_path):
    solve, checkpoint = getattr(job, kind), tmp_path / "checkpoint.npz"
    whole = solve()
    assert stop_at_first_checkpoint(kind, tmp_path, signal.SIGINT) == 0
    partial = ig.load(tmp_path / "result.npz")
    assert np.any(partial.status == ig.Status.interrupted)
    assert np.all(partial.value <= partial.history[..., 0])
    assert stop_at_first_checkpoint(kind, tmp_path, signal.SIGKILL) == -signal.SIGKILL
    with np.load(checkpoint) as stored:
        assert 0 < stored["run/steps"].sum() < np.sum(whole.steps)

    resumed = solve(checkpoint)
    assert_close(resumed.history, whole.history, 0)
    assert_close(resumed.pulse.u, whole.pulse.u, 0)
    kept = checkpoint.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        solve(checkpoint, z=0.499)
    assert checkpoint.read_bytes() == kept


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


TWO_HOSTS = """
import fcntl, socket, struct, subprocess, sys
socket.sethostname("localhost")
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS: loopback up
hosts = [subprocess.Popen([sys.executable, sys.argv[1], "host", f"{rank}.npz", rank]) for rank in "01"]
try:
    sys.exit(max(abs(host.wait(240)) for host in hosts))
finally:
    for host in hosts:
        host.kill()
"""


def test_seven_lanes_on_two_hosts_in_a_network_namespace(tmp_path):
    isolate = ["unshare", "--net", "--uts"] + (["--map-root-user"] if os.geteuid() else [])
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"]).returncode:
        pytest.skip("needs Linux network namespaces")
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    subprocess.run(
        [*isolate, sys.executable, "-c", TWO_HOSTS, JOB], cwd=tmp_path, env=environment, check=True
    )
    assert_same_as_here(tmp_path / "0.npz")
    assert_same_as_here(tmp_path / "1.npz")
