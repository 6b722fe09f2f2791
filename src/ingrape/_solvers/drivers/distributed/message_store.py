"""Where the hosts of a sweep leave messages for each other. No call waits for another host."""

import shutil
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path

import jax

from ...._support.archive import replacing
from ...._support.jax_internals import distributed_state

_BYTES_A_VALUE = 2**21  # gRPC may refuse a message of over 4 MB


class MessageStore(ABC):
    """Each host keeps a short heartbeat there up to date, and in the end leaves a payload with its lanes."""

    ends_with_any_host: bool
    """Whether every process is killed soon after one has died."""
    all_have_started: bool
    """Whether every host is known to have begun, so that one with no heartbeat is silent, and not late."""

    @abstractmethod
    def put_heartbeat(self, host: int, heartbeat: str) -> None: ...

    @abstractmethod
    def heartbeats(self) -> dict[int, str]: ...

    @abstractmethod
    def put_payload(self, host: int, payload: bytes) -> None: ...

    @abstractmethod
    def payload(self, host: int) -> bytes: ...

    @abstractmethod
    def clear(self) -> None: ...


class CoordinatorStore(MessageStore):
    """A store in the memory of the first process of `jax.distributed`."""

    all_have_started = False

    def __init__(self, number: int) -> None:
        self._client, self._root = distributed_state().client, f"ingrape/sweep-{number}"
        if self._client is None:
            raise RuntimeError(
                "a sweep over several processes needs `jax.distributed`, which has been shut down."
            )
        self.ends_with_any_host = not jax.config.values.get("jax_enable_recoverability", False)

    def put_heartbeat(self, host: int, heartbeat: str) -> None:
        self._client.key_value_set(f"{self._root}/heartbeats/{host}", heartbeat, allow_overwrite=True)

    def heartbeats(self) -> dict[int, str]:
        entries = self._client.key_value_dir_get(f"{self._root}/heartbeats")
        return {int(key.rpartition("/")[2]): heartbeat for key, heartbeat in entries}

    def put_payload(self, host: int, payload: bytes) -> None:
        starts = range(0, len(payload), _BYTES_A_VALUE)
        for piece, start in enumerate(starts):
            self._client.key_value_set_bytes(
                f"{self._root}/{host}/{piece}", payload[start : start + _BYTES_A_VALUE]
            )
        self._client.key_value_set(f"{self._root}/{host}/pieces", str(len(starts)))

    def payload(self, host: int) -> bytes:
        pieces = range(int(self._client.key_value_try_get(f"{self._root}/{host}/pieces")))
        return b"".join(self._client.key_value_try_get_bytes(f"{self._root}/{host}/{k}") for k in pieces)

    def clear(self) -> None:
        self._client.key_value_delete(self._root)


class FolderStore(MessageStore):
    """A store in a folder that all hosts share, which outlives any of them."""

    ends_with_any_host, all_have_started = False, True

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _put(self, name: str, content: bytes) -> None:
        with replacing(self._folder / name) as file:
            file.write(content)

    def put_heartbeat(self, host: int, heartbeat: str) -> None:
        self._put(f"{host}.heartbeat", heartbeat.encode())

    def heartbeats(self) -> dict[int, str]:
        found = {}
        for path in self._folder.glob("*.heartbeat"):
            with suppress(OSError):  # on NFS, a file that is being replaced can be stale for a moment
                found[int(path.stem)] = path.read_text("utf-8")
        return found

    def put_payload(self, host: int, payload: bytes) -> None:
        self._put(f"{host}.payload", payload)

    def payload(self, host: int) -> bytes:
        return (self._folder / f"{host}.payload").read_bytes()

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
