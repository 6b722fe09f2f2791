"""Several hosts as processes on loopback, in a network namespace of their own."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

ADDRESS = "127.0.0.1:29500"
_KEEPER = """
import fcntl, socket, struct, sys
socket.sethostname("localhost")
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS: loopback up
print(flush=True)
sys.stdin.read()
"""


def unshare(*kinds):
    command = ["unshare", *kinds] + (["--map-root-user"] if os.geteuid() else [])
    if (
        not (shutil.which("unshare") and shutil.which("nsenter"))
        or subprocess.run([*command, "true"]).returncode
    ):
        pytest.skip("needs Linux namespaces")
    return command


@contextmanager
def started(commands, folder, environments=None):
    """A process for each command, whose output goes to `folder`/i.out and i.err."""
    keeper = [*unshare("--net", "--uts"), sys.executable, "-c", _KEEPER]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    with subprocess.Popen(keeper, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as namespace:
        assert namespace.stdout.readline()
        enter = ["nsenter", f"--target={namespace.pid}", "--net", "--uts"]
        enter += ["--user", "--preserve-credentials"] if os.geteuid() else []
        hosts = []
        try:
            for index, command in enumerate(commands):
                own = environment | (environments[index] if environments else {})
                with (folder / f"{index}.out").open("w") as out, (folder / f"{index}.err").open("w") as err:
                    arguments = [*enter, sys.executable, *map(str, command)]
                    hosts.append(subprocess.Popen(arguments, cwd=folder, env=own, stdout=out, stderr=err))
            yield hosts
        finally:
            for host in hosts:
                host.kill()
                host.wait()


def exit_codes(hosts):
    return [host.wait(300) for host in hosts]


def wait_until(condition, *processes):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        assert all(process.poll() is None for process in processes), "a process ended too early"
        time.sleep(0.005)
