"""`ingrape run --distributed`: the processes meet through `jax.distributed`, then talk through the folder.

They leave it before the work begins, since JAX kills every member when the first one dies.
"""

import json
import os
import secrets
import shutil
from collections.abc import Callable
from ipaddress import ip_address
from itertools import count
from pathlib import Path
from typing import Any

import click
import jax

from .._solvers.drivers.distributed.hosts import own_share
from .._solvers.drivers.distributed.message_store import FolderStore
from .._support.jax_internals import distributed_state

_MILLISECONDS_TO_AGREE = 3_600_000
_rounds = count()


def _bind_address(coordinator: str | None) -> str | None:
    """Where the coordinator listens. None is every interface, which a name needs, as it may mean loopback."""
    if coordinator is None:
        return None
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT, such as node1:29500, but is '{coordinator}'.")
    try:
        ip_address("127.0.0.1" if host == "localhost" else host.strip("[]"))
    except ValueError:
        return None
    return None if "JAX_COORDINATOR_BIND_ADDRESS" in os.environ else coordinator


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Join the other processes, before any computation. What is not given comes from Slurm or Open MPI."""
    if processes is not None and process_id is not None and process_id >= processes:
        raise ValueError(f"--process-id counts from 0, so it must be below --processes, {processes}.")
    address = _bind_address(coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS"))
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    click.echo("waiting for the other processes...", err=True)
    try:
        jax.distributed.initialize(coordinator, processes, process_id, coordinator_bind_address=address)
    except ValueError:
        raise ValueError(
            "--distributed found no job of Slurm or Open MPI. Start it with srun or mpirun, or give "
            "--coordinator, --processes and --process-id."
        ) from None


def agree(action: Callable[[], Any]) -> list[Any]:
    """Every process's answer. If one of them refuses, all do."""
    share, client, key = own_share(), distributed_state().client, f"ingrape/round-{next(_rounds)}"
    try:
        said = {"answer": action()}
    except (ValueError, OSError, MemoryError) as error:
        said = {"refusal": str(error)}
    client.key_value_set(f"{key}/{share.process}", json.dumps(said))
    heard = [
        json.loads(client.blocking_key_value_get(f"{key}/{host}", _MILLISECONDS_TO_AGREE))
        for host in range(share.processes)
    ]
    for host, words in enumerate(heard):
        if "refusal" in words:
            jax.distributed.shutdown()
            raise ValueError(said.get("refusal") or f"on host {host}: {words['refusal']}")
    return [words["answer"] for words in heard]


def remove_stale_stores(out: Path) -> None:
    for stale in out.glob(".hosts-*"):
        shutil.rmtree(stale, ignore_errors=True)


def move_to_folder(out: Path) -> FolderStore:
    """Leave `jax.distributed` for a store in the output folder, whose lock the first process must hold."""

    def make() -> str | None:
        if own_share().process:
            return None
        (folder := out / f".hosts-{secrets.token_hex(8)}").mkdir()
        return folder.name

    def find() -> None:
        if not out.is_dir() or name not in os.listdir(out):  # a listing gets past NFS's cache
            raise ValueError(f"--out {out} must be one folder that every host sees, but host 0 has another.")

    store = FolderStore(out / (name := agree(make)[0]))
    try:
        agree(find)
    except ValueError:
        store.clear()
        raise
    jax.distributed.shutdown()
    return store
