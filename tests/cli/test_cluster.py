"""`ingrape run` as a scheduler would treat it, with real processes."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import oracles
import pytest
from cases import assert_close, replayed
from hosts import ADDRESS, exit_codes, started, unshare, wait_until

import ingrape as ig

SLOW = 'method = "adam"\nlearning_rate = 1e-6\nmax_steps = {}\n'
SWEEP = "[sweep]\ngamma = [0.01, 0.02, 0.03]\n"
ENDLESS = 10**9
IMPATIENT = """
from ingrape._cli import main
from ingrape._solvers.drivers.distributed import hosts
hosts._SECONDS_OF_SILENCE = 8.0
main()"""


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@contextmanager
def running(path):
    command = [sys.executable, "-m", "ingrape", "run", path, "--out", "out", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        try:
            wait_until(Path("out/checkpoint.npz").exists, child)
            yield child
        finally:
            child.kill()


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_the_best_result_and_resume_goes_on(ingrape, problem, how):
    with running(problem(more=SLOW.format(ENDLESS))) as child:
        child.send_signal(how)
        summary = json.load(child.stdout)
        assert (child.wait(), summary["status"]) == (1, "interrupted")
    before = ig.load("out/result.npz")
    assert_close(replayed(before.pulse), summary["value"], 1e-13)

    ingrape("run", problem(more=SLOW.format(before.steps + 5)), "--out", "out", "--resume")
    after = ig.load("out/result.npz")
    assert_close(after.history[:-5], before.history, 0)
    assert after.value < before.value


@pytest.mark.slow
def test_a_folder_in_use_is_refused_but_not_one_whose_run_was_killed(ingrape, problem):
    with running(problem(more=SLOW.format(ENDLESS))):
        for flag in ("--force", "--resume"):
            assert (
                "another run is using out" in ingrape("run", problem(), "--out", "out", flag, code=2).stderr
            )
    steps = np.load("out/checkpoint.npz")["run/steps"]
    ingrape("run", problem(more=SLOW.format(0)), "--out", "out", "--resume")
    assert ig.load("out/result.npz").steps == steps > 0
    assert not [name for name in os.listdir("out") if name.startswith(".")]


@pytest.mark.slow
def test_force_replaces_nothing_for_a_run_that_is_refused(ingrape, problem):
    ingrape("run", problem(more="max_steps = 2"), "--out", "out")
    kept = contents()
    assert "checkpoint.npz" in kept
    refused = problem(more='method = "gauss_newton"\n[[penalties]]\nkind = "energy"\nweight = 1.0')
    command = [sys.executable, "-m", "ingrape", "run", refused, "--out", "out", "--force"]
    assert b"sum of squares" in subprocess.run(command, capture_output=True).stderr
    other = problem(("0.01", "0.02"), more="max_steps = 1")
    assert "another --out" in ingrape("run", other, "--out", "out", "--resume", code=2).stderr
    assert contents() == kept
    ingrape("run", other, "--out", "out", "--force")
    assert np.load("out/checkpoint.npz")["run/steps"] == 1


ON_A_FULL_DISK = """
mount -t tmpfs -o size=1m none out || exit 77
cp earlier/* out
cat /dev/zero > out/filler
"$0" -m ingrape run problem.toml --out out --resume
code=$?
rm out/filler
cp -r out later
exit $code"""


@pytest.mark.slow
def test_a_full_disk_keeps_the_earlier_files_and_the_result_goes_elsewhere(ingrape, problem, tmp_path):
    ingrape("run", problem(more="max_steps = 2"), "--out", "earlier")
    problem()
    Path("out").mkdir()
    command = [*unshare("--mount"), "sh", "-c", ON_A_FULL_DISK, sys.executable]
    ended = subprocess.run(
        command, env=os.environ | {"TMPDIR": str(tmp_path)}, capture_output=True, text=True
    )
    if ended.returncode == 77:
        pytest.skip("needs a tmpfs")
    (rescued,) = tmp_path.glob("ingrape-result-*")
    assert ended.returncode == 1
    assert "warning: cannot write the checkpoint out/checkpoint.npz: No space" in ended.stderr
    assert str(rescued) in ended.stderr.splitlines()[-1]
    assert contents("later") == contents("earlier")
    assert replayed(ig.load(rescued / "result.npz").pulse) < 1e-10


def shared(path, folder, *flags, outs=("out", "out")):
    place = ["--coordinator", ADDRESS, "--processes", len(outs), "--process-id"]
    commands = [["-c", IMPATIENT, "run", path, "--out", out, *flags, *place, i] for i, out in enumerate(outs)]
    return started(commands, folder)


@pytest.mark.slow
def test_a_sweep_is_shared_between_the_tasks_of_a_slurm_job(problem, tmp_path):
    job = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "localhost", "SLURM_NTASKS": "2", "SLURM_LOCALID": "0"}
    job["JAX_COORDINATOR_BIND_ADDRESS"] = f"127.0.0.1:{2**16 - 2**12 + 7}"
    command = [
        "-m",
        "ingrape",
        "run",
        problem(more=SWEEP),
        "--out",
        "out",
        "--distributed",
        "--resume",
        "--json",
    ]
    for _ in range(2):  # the second finds it finished
        with started([command] * 2, tmp_path, [job | {"SLURM_PROCID": rank} for rank in "01"]) as hosts:
            assert exit_codes(hosts) == [0, 0]
        assert json.loads((tmp_path / "0.out").read_text())["statuses"] == {"reached_tol": 3}
        assert not (tmp_path / "1.out").read_text()
        names = ["figure.png", "pulse.csv", "result.npz", "summary.csv", "summary.json"]
        assert sorted(os.listdir(tmp_path / "out")) == names
    result = ig.load(tmp_path / "out/result.npz")
    for lane, gamma in enumerate([0.01, 0.02, 0.03]):
        assert replayed(result.lane(lane).pulse, model=oracles.qubit(gamma=gamma)) < 1e-10


@pytest.mark.slow
def test_when_the_first_host_dies_the_other_ends_its_share_and_one_process_resumes(
    ingrape, problem, tmp_path
):
    path = problem(more=SLOW.format(20_000) + SWEEP)
    with shared(path, tmp_path) as hosts:
        wait_until(Path("out/checkpoint.npz.0-of-2").exists, *hosts)
        hosts[0].kill()
        assert exit_codes(hosts) == [-signal.SIGKILL, 1]
    assert (tmp_path / "1.err").read_text().splitlines()[-1].startswith("error: host 0 of 2 has died")
    assert np.load("out/checkpoint.npz.1-of-2")["run/steps"] == 20_000
    assert "--resume" in ingrape("run", path, "--out", "out", code=2).stderr
    ingrape("run", path, "--out", "out", "--resume")
    ingrape("run", path, "--out", "alone")
    assert_close(ig.load("out/result.npz").history, ig.load("alone/result.npz").history, 1e-12)
    assert sorted(os.listdir("out")) == sorted(os.listdir("alone"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "outs", "cause"),
    [("", ("out", "out"), "has none"), (SWEEP, ("out", "other"), "every host sees")],
)
def test_all_hosts_refuse_together(problem, tmp_path, more, outs, cause):
    with shared(problem(more=more), tmp_path, outs=outs) as hosts:
        assert exit_codes(hosts) == [2, 2]
    assert all(cause in (tmp_path / f"{rank}.err").read_text().splitlines()[-1] for rank in "01")
    assert not list(tmp_path.glob("out/*"))
