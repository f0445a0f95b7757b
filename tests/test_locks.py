"""Locks, with `flock` and on a file system without it."""

import errno
import fcntl
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from experiments import line, run

import torchkoh as koh
from torchkoh import locks
from torchkoh.locks import locked
from torchkoh.runs import store

MODEL = koh.Model(line, parameters={"a": koh.Uniform(0, 3), "b": 1})
HOLDER = """
import errno, fcntl, pathlib, sys
from torchkoh import locks
def refuse(*_): raise OSError(errno.ENOSYS, "")
fcntl.flock, locks.RENEWAL_SECONDS = refuse, 0.02
if sys.argv[2] == "there": locks._machine = lambda: "other"
with locks.locked(pathlib.Path(sys.argv[1])) as held:
    print(held, flush=True)
    sys.stdin.read()
"""


def refuse_flock(monkeypatch, number=errno.ENOSYS):
    def refuse(descriptor, operation):
        if number == errno.ENOSYS or operation != fcntl.LOCK_UN:
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.fixture(params=[None, errno.ENOSYS, errno.ENOLCK], ids=["flock", "Lustre", "NFS"])
def file_system(request, monkeypatch):
    if request.param:
        refuse_flock(monkeypatch, request.param)


def test_a_lock_has_one_holder_at_a_time(file_system, tmp_path):
    def count(_):
        with locked(tmp_path / "lock", 60) as held:
            number = int((tmp_path / "count").read_text())
            with locked(tmp_path / "lock") as again:
                (tmp_path / "count").write_text(str(number + 1))
            return held and not again

    (tmp_path / "count").write_text("0")
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(count, range(40)))
    assert (tmp_path / "count").read_text() == "40" and {path.name for path in tmp_path.iterdir()} == {"count", "lock"}


@pytest.mark.parametrize("machine", ["here", "there"])
def test_without_flock_a_live_job_keeps_its_directory_and_a_killed_one_does_not(machine, monkeypatch, tmp_path):
    refuse_flock(monkeypatch)
    calibration = koh.Calibration(MODEL, {"x": [1, 2], "y": [2, 3]}, noise=0.1)
    words = [sys.executable, "-c", HOLDER, tmp_path / "run.lock", machine]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as job:
        assert job.stdout.readline() == "True\n"
        with pytest.raises(koh.InputError, match="Another run is using"):
            run(calibration, directory=tmp_path)
        job.kill()
    monkeypatch.setattr(locks, "EXPIRY_SECONDS", 0.3 if machine == "there" else float("inf"))
    assert run(calibration, ess=400, directory=tmp_path).converged


@pytest.mark.parametrize(("age", "expiry"), [(3600, 1800), (-3600, 0.1)], ids=["old", "from a clock that is ahead"])
def test_a_lease_that_is_not_renewed_expires(age, expiry, monkeypatch, tmp_path):
    refuse_flock(monkeypatch)
    monkeypatch.setattr(locks, "EXPIRY_SECONDS", expiry)
    (tmp_path / "lock.lease").mkdir()
    (holder := tmp_path / "lock.lease" / "other-1-0").touch()
    os.utime(holder, (time.time() - age,) * 2)
    with locked(tmp_path / "lock") as held:
        assert held


def test_no_wait_for_a_run_or_for_its_directory_is_endless(file_system, monkeypatch, tmp_path):
    for name in ("BRIEF_SECONDS", "_LEAST_WAIT_SECONDS"):
        monkeypatch.setattr(store, name, 0.1)
    design, runs = pd.DataFrame({"x": [1.0, 2.0], "a": 1.0}), store.open_store(tmp_path)
    with ThreadPoolExecutor(1) as pool:
        with runs.holding("model", wait=False), pytest.raises(koh.InputError, match="Another process has held"):
            koh.simulate(MODEL, design, directory=tmp_path, executor=pool)
        with (
            runs.holding(store.key_of({"x": 1, "a": 1, "b": 1}), wait=False),
            pytest.warns(koh.CalibrationWarning, match="1 of 2 runs were not made.*Another process has held"),
        ):
            koh.simulate(MODEL, design, directory=tmp_path, executor=pool)
        assert list(koh.simulate(MODEL, design, directory=tmp_path, executor=pool)["y"]) == [2, 3]
