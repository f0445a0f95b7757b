"""Models that take one parameter set at a time: in worker processes, and when they are slow."""

import itertools
import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
import types
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pytest

import torchkoh as koh
from torchkoh.arrays import as_tensor
from torchkoh.cores import available_cores
from torchkoh.model import pool, probing

PRIORS = {"a": koh.Uniform(1, 2)}
X = np.linspace(0.5, 2, 4)
SETS = np.linspace(1, 2, 20)[:, None]
MAIN = os.getpid()


@pytest.fixture(autouse=True)
def eager(monkeypatch):
    monkeypatch.setattr(pool, "START_SECONDS", 0)
    monkeypatch.setattr(pool, "LEAST_SECONDS", -math.inf)


def prepare(function, **options):
    model = koh.Model(function, parameters=PRIORS, **{"kind": "single", "workers": 2, **options})
    return probing.choose_caller(model, as_tensor(X[:, None]))[0]


def evaluate(caller, sets=SETS):
    return caller(as_tensor(X[:, None]), as_tensor(sets)).numpy()[:, 0]


def test_the_draws_are_the_same_with_and_without_workers():
    def run(workers):
        calls = []
        function = lambda x, a: calls.append(0) or math.sqrt(a) * x  # noqa: E731
        model = koh.Model(function, parameters=PRIORS, workers=workers)
        calibration = koh.Calibration(model, {"x": X, "y": 1.2 * X}, noise=0.1)
        result = calibration.run(ess=200, seed=0, progress=False)
        assert calibration._posterior.simulator.caller.pool._pool is None
        return result.samples["a"], len(calls)

    (serial, all_calls), (spread, own_calls) = run(1), run(2)
    np.testing.assert_array_equal(spread, serial)
    assert own_calls < all_calls / 2


def test_failures_changed_variables_and_bugs_are_as_in_serial():
    scale = [1.0]

    def function(x, a):
        with tempfile.NamedTemporaryFile() as own, open(os.devnull, "w"):
            own.write(b"private")
        return scale[0] * math.sqrt(2.5 - a) * x if a < 5 else x.misspelt

    caller = prepare(function)
    with closing(caller.pool) as workers:
        values = evaluate(caller, SETS + 1)
        scale[0] = 2.0
        np.testing.assert_array_equal(evaluate(caller, SETS + 1), 2 * values)
        np.testing.assert_allclose(values, np.sqrt(np.where(SETS < 1.5, 1.5 - SETS, np.nan)) * X)
        assert workers.spread == 2 and isinstance(caller.first_error, ValueError)
        assert pickle.loads(pickle.dumps(workers)).spread == 0
        with pytest.raises(AttributeError, match="misspelt"):
            evaluate(caller, SETS + 3.5)


def test_a_fixed_scratch_file_is_noticed_without_a_collision(tmp_path):
    def function(x, a):
        (tmp_path / "scratch").write_text(str(a))
        return a * x

    caller = prepare(function)
    with pytest.warns(koh.CalibrationWarning, match="same file.*scratch.*No value from a worker"):
        np.testing.assert_array_equal(evaluate(caller), SETS * X)
    assert caller.pool.workers == 1


def test_state_that_workers_cannot_see_is_noticed(monkeypatch):
    caller = prepare(lambda x, a: float(os.environ.get("MODEL_SCALE", 1)) * a * x)
    with caller.one_run(doubts := []):
        evaluate(caller)
        monkeypatch.setenv("MODEL_SCALE", "2")
        with pytest.warns(koh.CalibrationWarning, match="other values"):
            np.testing.assert_array_equal(evaluate(caller), 2 * SETS * X)
    assert len(doubts) == 1 and "workers=1" in doubts[0]


def test_a_run_that_used_doubtful_workers_has_not_converged(monkeypatch):
    def disagree(*arguments):
        if next(comparisons) > 3:
            raise pool._DisagreementError("gave other values in a worker process than in this one")

    comparisons, model = itertools.count(), koh.Model(lambda x, a: math.sqrt(a) * x, parameters=PRIORS, workers=2)
    monkeypatch.setattr(pool, "_compare", disagree)
    with pytest.warns(koh.CalibrationWarning, match="may have been wrong"):
        result = koh.Calibration(model, {"x": X, "y": 1.2 * X}, noise=0.1).run(ess=200, seed=0, progress=False)
    assert not result.converged and not result.verdict().trustworthy and "workers=1" in result.warnings[0]


@pytest.mark.parametrize("obstacle", ["pickling", "death"])
def test_an_obstacle_leaves_the_calls_to_this_process(obstacle):
    held = threading.Lock() if obstacle == "pickling" else None
    caller = prepare(lambda x, a: a * x if held or os.getpid() == MAIN else os._exit(1))
    np.testing.assert_array_equal(evaluate(caller), SETS * X)
    assert (caller.pool.workers, caller.pool._pool) == (1, None)


def test_a_quick_model_starts_no_workers_and_repeated_sets_are_called_once(monkeypatch):
    monkeypatch.setattr(pool, "START_SECONDS", 1000)
    calls = []
    caller, sets = prepare(lambda x, a: calls.append(a) or a * x), SETS[[3, 1, 3, 0, 1, 7, 9, 3]]
    calls.clear()
    np.testing.assert_array_equal(evaluate(caller, sets), sets * X)
    assert len(calls) == 5 and caller.pool._pool is None


SCRIPT = """
import os, signal, sys, time
import torchkoh as koh
from torchkoh.model import pool

signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell starts background jobs with it ignored.
pool.START_SECONDS, pool.LEAST_SECONDS, main = 0, -1, os.getpid()

def function(x, a):
    if os.getpid() != main:
        os.write(1, f"{os.getpid()} {'torch' in sys.modules}\\n".encode())
        time.sleep(100)
    return a * x

model = koh.Model(function, parameters={"a": koh.Uniform(1, 2)}, kind="single", workers=2)
calibration = koh.Calibration(model, {"x": [1, 2, 3], "y": [1.2, 2.5, 3.5]}, noise=0.1)
try:
    calibration.log_likelihood({"a": [1.1, 1.2, 1.3, 1.4]})
except KeyboardInterrupt:
    print("interrupted", flush=True)
calibration.log_likelihood({"a": [1.1, 1.2, 1.3, 1.4]})
"""


def have_ended(workers):
    def ended(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    deadline = time.monotonic() + 20
    while not all(map(ended, workers)) and time.monotonic() < deadline:
        time.sleep(0.05)
    return all(map(ended, workers))


@pytest.mark.skipif(os.name != "posix", reason="It signals a process group.")
def test_workers_of_an_unguarded_script_end_with_an_interrupt_and_with_the_script(tmp_path):
    def busy_workers():
        lines = [script.stdout.readline().split() for _ in range(2)]
        assert [line[1] for line in lines] == ["False", "False"], "A numpy model needs no torch in its workers."
        return [psutil.Process(int(line[0])) for line in lines]

    Path(path := tmp_path / "script.py").write_text(SCRIPT)
    with subprocess.Popen([sys.executable, path], stdout=subprocess.PIPE, text=True, process_group=0) as script:
        try:
            first = busy_workers()
            os.killpg(script.pid, signal.SIGINT)
            assert script.stdout.readline() == "interrupted\n" and have_ended(first)
            second = busy_workers()
        finally:
            script.kill()
    assert have_ended(second)


def test_the_number_of_workers(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert available_cores() == pool.worker_count(None) == 1
    with pytest.raises(koh.InputError, match="workers must be a whole number"):
        koh.Model(lambda a: a, parameters=PRIORS, workers=0)


@pytest.fixture
def clock(monkeypatch):
    """The probe's clock, which moves only when a test's model moves it."""
    clock = types.SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(probing, "time", clock)
    return clock


@pytest.mark.parametrize(
    ("cost", "options", "warned_after", "calls"),
    [
        (lambda call, sets: 60, {}, 1, 9),
        (lambda call, sets: 1, {}, 2, 9),
        (lambda call, sets: 1, {"workers": 16}, 2, 9),
        (lambda call, sets: 1, {"workers": 64}, None, 9),
        (lambda call, sets: 0.001 if call else 5, {}, None, 14),
        (lambda call, sets: 60 * sets, {"kind": "numpy"}, 1, 8),
        (lambda call, sets: sets, {"kind": "numpy", "workers": 16}, 3, 8),
        (lambda call, sets: 2, {"kind": "numpy"}, None, 8),
    ],
    ids=[
        "very slow",
        "slow",
        "half an hour",
        "many workers",
        "compiling",
        "very slow batch",
        "slow batch",
        "fixed cost",
    ],
)
def test_a_slow_model_is_announced_early_and_probed_little(clock, cost, options, warned_after, calls):
    heard, log = [], []

    def function(x, a):
        clock.now += cost(len(log), np.size(a))
        log.append(a)
        return a * x

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, category, file, *_: heard.append((len(log), category, file))
        prepare(function, **options)
    assert heard == ([(warned_after, koh.CalibrationWarning, __file__)] if warned_after else [])
    assert len(log) == calls


def test_slowness_is_no_reason_to_doubt_a_result(clock):
    def function(x, a):
        clock.now += 60 * np.size(a)
        return a * x

    with pytest.warns(koh.CalibrationWarning, match='500 hour.*surrogate.*method="vbmc"'):
        model = koh.Model(function, parameters=PRIORS, kind="numpy")
        calibration = koh.Calibration(model, {"x": X, "y": 1.5 * X}, noise=0.1)
    assert not any("hour" in text for text in calibration.run(ess=200, seed=0, progress=False).warnings)


def test_a_slow_random_model_is_still_refused(clock):
    def function(x, a):
        clock.now += 60
        return a * x + clock.now

    with pytest.warns(koh.CalibrationWarning), pytest.raises(koh.InputError, match="two different answers"):
        prepare(function)
