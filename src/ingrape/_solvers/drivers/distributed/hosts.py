"""The processes that share a sweep: who is alive, who has asked to stop, and the exchange at the end.

JAX's collectives give up on a host that is 30 s late, and hosts may end hours apart. So each host writes a
heartbeat to a store once a second, from a thread, and reads those of the others. One whose heartbeat has not
changed for 45 s is dead. At the end each posts its lanes there, and collects the others'.
"""

import json
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from typing import Any

import jax

from ...._support.signals import Signals
from .message_store import CoordinatorStore, MessageStore
from .shares import Share
from .shutdown import exit_without_barrier, message_if_killed

_SECONDS_A_HEARTBEAT = 1.0
# By default JAX kills every process from 50 to 100 s after one has died, so this must be less.
_SECONDS_OF_SILENCE = 45.0
_SECONDS_FOR_SURVIVORS = 3.0
_WORKING, _POSTED, _DONE, _FAILED = "working", "posted", "done", "failed"

_sweeps = count()  # every process makes the same calls in the same order


class Hosts:
    """One process's view. A host that has not begun is awaited for as long as it takes."""

    def __init__(self, share: Share, store: MessageStore, signals: Signals) -> None:
        self._share, self._store, self._signals = share, store, signals
        self._others = [host for host in range(share.processes) if host != share.process]
        self._heartbeat: dict[str, Any] = {"phase": _WORKING}
        self._seen: dict[int, dict[str, Any]] = {}
        self._silence = dict.fromkeys(self._others, 0.0)
        self._turn, self._ended = threading.Lock(), threading.Event()
        self._last_look = time.monotonic()

    def _exchange_heartbeats(self, **news: Any) -> None:
        """Renew this host's heartbeat, and read the others."""
        with self._turn, suppress(OSError):
            self._heartbeat |= {"time": time.time(), "stop": self._signals.received} | news
            with suppress(OSError):
                self._store.put_heartbeat(self._share.process, json.dumps(self._heartbeat))
            heartbeats = {host: json.loads(heartbeat) for host, heartbeat in self._store.heartbeats().items()}
            # Time in which this process was itself held up says nothing of the others.
            now = time.monotonic()
            passed, self._last_look = min(now - self._last_look, 2 * _SECONDS_A_HEARTBEAT), now
            for host in self._others:
                if host in heartbeats and heartbeats[host] != self._seen.get(host):
                    self._seen, self._silence[host] = self._seen | {host: heartbeats[host]}, 0.0
                elif host in self._seen or self._store.all_have_started:
                    self._silence[host] += passed

    def _repeat_heartbeats(self) -> None:
        while not self._ended.wait(_SECONDS_A_HEARTBEAT):
            self._exchange_heartbeats()

    def _phase(self, host: int) -> str:
        return self._seen.get(host, {}).get("phase", _WORKING)

    def _is_dead(self, host: int) -> bool:
        return self._silence[host] > _SECONDS_OF_SILENCE and self._phase(host) in (_WORKING, _POSTED)

    def was_interrupted(self) -> bool:
        return any(heartbeat["stop"] for heartbeat in self._seen.values())

    def must_stop(self) -> bool:
        """Whether another host was interrupted or has failed, or died in a way that will kill this one."""
        return self.was_interrupted() or any(
            self._phase(host) == _FAILED or (self._store.ends_with_any_host and self._is_dead(host))
            for host in self._others
        )

    def _await_others(self, *phases: str) -> None:
        pause, deadline = 0.005, float("inf")
        while time.monotonic() < deadline and not all(
            self._phase(host) in (*phases, _FAILED) or self._is_dead(host) for host in self._others
        ):
            if self._store.ends_with_any_host and any(map(self._is_dead, self._others)):
                deadline = min(deadline, time.monotonic() + _SECONDS_FOR_SURVIVORS)
            time.sleep(pause := min(2 * pause, _SECONDS_A_HEARTBEAT))
            self._exchange_heartbeats()

    def exchange(self, payload: bytes) -> tuple[dict[int, bytes], list[str]]:
        """The payloads of the other hosts, and what became of those that have none."""
        try:
            self._store.put_payload(self._share.process, payload)
        except OSError as error:
            self._fail(error)
            return {}, [f"this host could not pass on its lanes: {error.strerror or error}"]
        self._exchange_heartbeats(phase=_POSTED)
        self._await_others(_POSTED, _DONE)
        payloads, causes = {}, []
        for host in self._others:
            name = f"host {host} of {self._share.processes}"
            if self._phase(host) in (_POSTED, _DONE):
                payloads[host] = self._store.payload(host)
            if self._phase(host) == _FAILED:
                causes.append(f"{name} failed: {self._seen[host]['cause']}")
            elif self._is_dead(host) and (host not in payloads or self._store.ends_with_any_host):
                causes.append(f"{name} has died: it gave no sign of life for {_SECONDS_OF_SILENCE:g} s")
        self._ended.set()
        self._exchange_heartbeats(phase=_DONE)
        if not self._share.process:
            self._await_others(_DONE)
            if not causes:  # or a host that was only held up would wait for ever
                self._store.clear()
        if self._store.ends_with_any_host and any(map(self._is_dead, self._others)):
            exit_without_barrier(linger=0 if self._share.process else _SECONDS_FOR_SURVIVORS)
        return payloads, causes

    def _fail(self, error: BaseException) -> None:
        self._ended.set()
        if self._heartbeat["phase"] != _DONE:
            self._exchange_heartbeats(
                phase=_FAILED, cause=str(error).rstrip(".")[:500] or type(error).__name__
            )

    @contextmanager
    def sending_heartbeats(self) -> Iterator[None]:
        self._exchange_heartbeats()
        beats = threading.Thread(target=self._repeat_heartbeats, name="ingrape-beats", daemon=True)
        beats.start()
        try:
            yield
        except BaseException as error:
            self._fail(error)
            raise
        finally:
            self._ended.set()
            beats.join()


def own_share() -> Share:
    return Share(jax.process_index(), jax.process_count())


@contextmanager
def joining(
    share: Share, signals: Signals, what_is_kept: str, store: MessageStore | None
) -> Iterator[Hosts | None]:
    """Keep in touch with the other hosts during a sweep. A process that is alone gets None."""
    if share.processes == 1:
        yield None
        return
    with ExitStack() as stack:
        if store is None:
            store = CoordinatorStore(next(_sweeps))
            words = (
                f"ingrape: host {share.process} of {share.processes} was killed during a sweep. "
                f"JAX does that when another host has died. {what_is_kept}"
            )
            stack.enter_context(message_if_killed(words))
        hosts = Hosts(share, store, signals)
        stack.enter_context(hosts.sending_heartbeats())
        yield hosts
