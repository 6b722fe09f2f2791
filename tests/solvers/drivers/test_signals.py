"""Handlers of signals, and checkpoints that cannot be written, within one process."""

import ctypes
import errno
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from cases import assert_close, first_example, guess, replayed

import ingrape as ig


def terminate_at_step_2(result):
    if result.steps == 2:
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)


@pytest.fixture
def own_handler(tmp_path):
    """It notes the files that exist when it is called."""
    calls = []

    def handler(*_):
        calls.append(os.listdir(tmp_path))

    previous = signal.signal(signal.SIGTERM, handler)
    yield handler, calls
    signal.signal(signal.SIGTERM, previous)


def test_the_users_handler_is_restored_and_called_once_the_work_is_safe(own_handler, tmp_path):
    handler, calls = own_handler
    ig.optimize(first_example(), guess())
    assert (signal.getsignal(signal.SIGTERM), calls) == (handler, [])
    with pytest.raises(ig.Interrupted) as caught:
        ig.optimize(first_example(), guess(), callback=terminate_at_step_2, checkpoint=tmp_path / "state")
    result = caught.value.result
    assert (result.status, result.steps, calls) == (ig.Status.interrupted, 2, [["state"]])
    assert_close(result.value, replayed(result.pulse), 1e-14)
    assert signal.getsignal(signal.SIGTERM) is handler
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.usefixtures("own_handler")
def test_an_ignored_sigterm_stays_ignored():
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    assert ig.optimize(first_example(), guess(), callback=terminate_at_step_2).status is ig.Status.reached_tol


@pytest.mark.usefixtures("own_handler")
def test_a_handler_that_was_set_from_c_is_restored():
    calls, pointer = [], ctypes.CFUNCTYPE(None, ctypes.c_int)
    native = pointer(calls.append)
    ctypes.CDLL(None).signal(int(signal.SIGTERM), native)
    ig.optimize(first_example(), guess())
    signal.raise_signal(signal.SIGTERM)
    assert calls == [signal.SIGTERM]


def test_off_the_main_thread(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(ig.optimize, first_example(), guess(), checkpoint=tmp_path / "state").result()
    assert replayed(result.pulse) < 1e-10


def test_a_checkpoint_in_use_is_refused_within_a_process_too(tmp_path):
    def again(_):
        ig.optimize(first_example(), guess(), checkpoint=tmp_path / "state")

    with pytest.raises(ValueError, match="another run is using"):
        ig.optimize(first_example(), guess(), checkpoint=tmp_path / "state", callback=again)
    assert os.listdir(tmp_path) == ["state"]


def test_a_failed_checkpoint_costs_neither_the_result_nor_the_last_good_one(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    ig.optimize(first_example(), guess(), max_steps=2, checkpoint=tmp_path / "state")
    kept = (tmp_path / "state").read_bytes()
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.warns(UserWarning, match="cannot write the checkpoint .*No space") as warnings:
        result = ig.optimize(first_example(), guess(), checkpoint=tmp_path / "state")
    assert len(warnings) == 1
    assert replayed(result.pulse) < 1e-10
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [kept]
