"""The memory that a process may use, on file systems laid out as under Slurm and in containers."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import ingrape as ig
from ingrape._support import memory

JOB, UNLIMITED = "slurm/uid_1/job_7", "9223372036854771712"


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "least"),
    [
        (
            f"0::/{JOB}/step_0/task_0",
            "",
            {f"sys/fs/cgroup/{JOB}/memory.max": 4000, f"sys/fs/cgroup/{JOB}/step_0/task_0/memory.max": "max"},
            4000,
        ),
        (
            f"5:cpu,cpuacct:/other\n4:memory:/{JOB}/step_0\n0::/",
            "",
            {
                "sys/fs/cgroup/memory/memory.limit_in_bytes": UNLIMITED,
                "sys/fs/cgroup/memory/other/memory.limit_in_bytes": 1,
                f"sys/fs/cgroup/memory/{JOB}/memory.limit_in_bytes": 4000,
                f"sys/fs/cgroup/memory/{JOB}/step_0/memory.limit_in_bytes": 3000,
            },
            3000,
        ),
        ("0::/", "", {"sys/fs/cgroup/memory.max": 2000}, 2000),
        (
            "4:memory:/docker/abc/worker",
            "40 36 0:36 /docker/abc /groups/memory rw shared:1 - cgroup cgroup rw,memory",
            {"groups/memory/memory.limit_in_bytes": 9000, "groups/memory/worker/memory.limit_in_bytes": 1000},
            1000,
        ),
        ("0::/job", "", {"sys/fs/cgroup/neighbour/memory.max": 1}, None),
    ],
    ids=["v2", "v1", "a container", "mounted elsewhere", "no limit"],
)
def test_the_least_limit_above_the_process_counts(groups, mounts, files, least, tmp_path):
    for name, text in {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(memory.cgroup_limits(tmp_path), default=None) == least


@pytest.mark.parametrize("small", ["host", "device"])
def test_host_arrays_are_held_to_the_host_and_device_arrays_to_the_device(small, monkeypatch, tmp_path):
    class Card(SimpleNamespace):
        __hash__ = object.__hash__

    system, pulse = ig.Qubit(1.0, 0.1, 0.01), ig.controls.paper_guess(duration=5.0, segments=10)
    np.savez(tmp_path / "pulse.npz", u=np.ones(4), dt=0.5)
    limits = {"host": 1e12, "device": 1e12, small: 100}
    card = Card(platform="gpu", memory_stats=lambda: {"bytes_limit": limits["device"]})
    monkeypatch.setattr(memory, "present_devices", lambda: (card,))
    monkeypatch.setattr(memory, "host_memory", lambda: limits["host"])
    uses = {
        "host": [lambda: ig.load_pulse(tmp_path / "pulse.npz"), lambda: ig.Distance(sparse.eye_array(2) / 2)],
        "device": [lambda: ig.evolve(system, pulse, [0, 1])],
    }
    for owner, use in [(name, each) for name in uses for each in uses[name]]:
        if owner != small:
            use()
            continue
        with pytest.raises(MemoryError, match=f"but the {small} has 100"):
            use()
