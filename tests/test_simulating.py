"""Runs through executors, and the directory that keeps them."""

import multiprocessing
import os
import shutil
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from kill_check_runs import check_runs

import torchkoh as koh
from torchkoh.cores import available_cores
from torchkoh.runs.design import points_of, read_design, with_outputs
from torchkoh.runs.store import key_of, open_store, run_status

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.errors.CalibrationWarning")
PRIORS = {"a": koh.Uniform(0, 9)}
STORED = Path(__file__).parent / "data" / "runs-format-1"


def in_threads(model, design, directory, **options):
    with ThreadPoolExecutor(2) as executor:
        return koh.simulate(model, design, directory=directory, executor=executor, **options)


def logged(calls):
    def double(a):
        calls.append(float(a))
        time.sleep(0.01)
        if a == 2:
            raise ArithmeticError("diverged")
        return 2 * a

    return koh.Model(double, parameters=PRIORS)


@pytest.mark.parametrize("method", ["sobol", "halton"])
def test_sequences_extend_and_survive_export(method, tmp_path):
    model = koh.Model(lambda h, a, b: h, parameters={"a": koh.Normal(0, 1), "b": 1 / 3})
    short, long = (koh.design(model, {"h": [2, 60]}, runs, method=method) for runs in (10, 50))
    assert short.equals(long[:10])
    assert long.h.between(2, 60).all()
    long.to_csv(tmp_path / "design.csv", index=False, float_format="%.15g")
    assert pd.read_csv(tmp_path / "design.csv")[["h", "a"]].equals(long[["h", "a"]])
    with pytest.raises(koh.InputError, match="range of 'h'"):
        koh.design(model)


def stored_runs(model, design, directory):
    """The design with its stored outputs. Nothing is run."""
    table, store = read_design(model, design), open_store(directory)
    store.check(model)
    return with_outputs(model, table, [store.read(key_of(point)) for point in points_of(model, table)])


def test_nothing_is_repeated(tmp_path):
    model = logged(calls := [])
    in_threads(model, {"a": [1, 2, 1]}, tmp_path)
    runs = in_threads(model, {"note": ["=x", "y", "z"], "A": [3, 2, 1]}, tmp_path)
    np.testing.assert_array_equal(runs.y, [6, np.nan, 2])
    assert sorted(calls) == [1, 2, 3]
    assert (tmp_path / "runs.csv").read_text() == "a,note,y\n3.0,'=x,6.0\n2.0,y,\n1.0,z,2.0\n"
    assert run_status(tmp_path) == {"finished": 2, "failed": 1, "causes": ["ArithmeticError: diverged"]}
    np.testing.assert_array_equal(stored_runs(model, [[4], [3]], tmp_path).y, [np.nan, 6])
    in_threads(model, {"a": [1, 2]}, tmp_path, retry_failed=True)
    assert sorted(calls) == [1, 2, 2, 3]


def test_two_calls_share_the_work(tmp_path):
    model = logged(calls := [])
    with ThreadPoolExecutor(2) as callers:
        first, second = callers.map(lambda _: in_threads(model, {"a": range(12)}, tmp_path), range(2))
    assert first.equals(second)
    assert sorted(calls) == list(range(12))


def test_names_stay_text(tmp_path):
    model = koh.Model(lambda a: a, parameters=PRIORS, outputs=["=y"])
    in_threads(model, {"a": [1, 2, 3, 4]}, tmp_path)
    assert (tmp_path / "runs.csv").read_text().startswith("a,'=y\n")


def test_another_model_is_refused(tmp_path):
    def scaled(factor, prior=PRIORS["a"], **options):
        return koh.Model(lambda a: factor * a, parameters={"a": prior}, **options)

    in_threads(scaled(2), {"a": [1]}, tmp_path)
    in_threads(scaled(2, koh.Normal(0, 1)), {"a": [1]}, tmp_path)
    for other in (scaled(3), scaled(2, outputs=["z"]), koh.Model(lambda a: a + 2, parameters=PRIORS)):
        with pytest.raises(koh.InputError, match="another model"):
            in_threads(other, {"a": [1]}, tmp_path)


def test_the_first_format_opens(tmp_path):
    directory = shutil.copytree(STORED, tmp_path / "runs")
    model = koh.Model(koh.Command(["expr", "6", "/", "{a:d}"]), parameters=PRIORS)
    np.testing.assert_array_equal(stored_runs(model, {"a": [3, 0, 2, 1]}, directory).y, [2, np.nan, 3, np.nan])
    assert run_status(directory)["failed"] == 1
    for text, message in (('{"format": 2}', "newer"), ('{"format": 1', "damaged"), ("[]", "damaged")):
        min(directory.glob("records/*")).write_text(text)
        with pytest.raises(koh.InputError, match=message):
            run_status(directory)


@pytest.mark.parametrize("own_pool", [False, True])
def test_a_worker_that_dies_costs_one_run(own_pool, tmp_path):
    def function(a):
        if "torch" in sys.modules:
            raise ImportError("The worker has loaded torch.")
        if a == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        return 2 * a

    model = koh.Model(function, parameters=PRIORS)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        runs = koh.simulate(model, {"a": [0, 1, 2, 3]}, directory=tmp_path, executor=pool if own_pool else None)
    np.testing.assert_array_equal(runs.y, [0, np.nan, 4, 6])
    assert "died with SIGKILL" in run_status(tmp_path)["causes"][0]


def test_a_run_stopped_by_a_scheduler_is_not_a_failure(tmp_path):
    model = koh.Model(koh.Command(["sh", "-c", "[ $0 = 1.0 ] && kill -TERM $$; echo $0", "{a}"]), parameters=PRIORS)
    with pytest.warns(koh.CalibrationWarning, match="1 of 2 runs were not made"):
        in_threads(model, {"a": [1, 2]}, tmp_path)
    assert run_status(tmp_path) == {"finished": 1, "failed": 0, "causes": []}


def test_without_a_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = koh.simulate(koh.Model(lambda a: -a, parameters=PRIORS), {"a": [1, 2]}, workers=1)
    assert list(runs.y) == [-1, -2]
    assert not list(tmp_path.iterdir())


def test_a_job_array(tmp_path):
    import submitit

    model = koh.Model(koh.Command(["expr", "6", "/", "{a:d}"]), parameters=PRIORS)
    executor = submitit.LocalExecutor(tmp_path / "jobs")
    runs = koh.simulate(model, {"a": [0, 3]}, directory=tmp_path / "runs", executor=executor)
    np.testing.assert_array_equal(runs.y, [np.nan, 2])


def test_the_allocation_limits_the_workers(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert available_cores() == 1


@pytest.mark.slow
@pytest.mark.ci
def test_kills(tmp_path):
    assert check_runs(tmp_path, kills=2) == []
