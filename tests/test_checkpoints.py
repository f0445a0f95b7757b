"""Runs with a directory: resuming, refusing, and surviving a full disk."""

import errno
import itertools
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from emcee import moves
from kill_check import check_calibration
from problems import DATA, GRAVITY, fall_time

import torchkoh as koh
from torchkoh.storage import directory

DROPS = pd.read_csv(DATA / "gravity" / "experiments.csv")


class Killed(BaseException):
    pass


def run_with_kills(monkeypatch, path, calibration, every, **options):
    """Checkpoint at every commit, and die after every few. Return the result and the number of deaths."""
    save, commits = directory.RunDirectory._save, itertools.count(1)

    def save_and_die(store, session):
        store._due = 0
        save(store, session)
        assert not store._notes
        if next(commits) % every == 0:
            raise Killed

    with monkeypatch.context() as patch:
        patch.setattr(directory.RunDirectory, "_save", save_and_die)
        for deaths in range(200):
            try:
                return calibration.run(directory=path, **options), deaths
            except Killed:
                continue
    pytest.fail("The run makes no progress between kills.")


@pytest.mark.parametrize(("hamiltonian", "every"), [(False, 1), (True, 11)])
def test_the_default_sampler_resumes_to_the_same_draws(monkeypatch, tmp_path, hamiltonian, every):
    if hamiltonian:
        monkeypatch.setattr("torchkoh.inference.adaptive.sampler.sample_by_resampling", lambda *_: None)
    calibration = koh.Calibration(GRAVITY, DROPS, discrepancy=not hamiltonian)
    resumed, deaths = run_with_kills(monkeypatch, tmp_path, calibration, every, ess=400 if hamiltonian else 8000)
    whole = calibration.run(ess=resumed.settings["ess"], seed=resumed.settings["seed"])
    assert deaths > 5 and resumed.diagnostics["evaluations"] == whole.diagnostics["evaluations"]
    np.testing.assert_array_equal(resumed.samples["g"], whole.samples["g"])


@pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
@pytest.mark.parametrize(
    ("method", "every"),
    [(koh.Emcee(), 9), (koh.NUTS(chains=2, warm_up=20, max_draws=40), 17), (koh.VBMC(max_evaluations=20), 12)],
    ids=repr,
)
def test_every_engine_resumes(monkeypatch, tmp_path, method, every):
    calibration = koh.Calibration(GRAVITY, DROPS, noise=0.1)
    resumed, deaths = run_with_kills(monkeypatch, tmp_path, calibration, every, method=method, ess=400, seed=0)
    assert deaths > 0
    np.testing.assert_allclose(resumed.samples["g"], calibration.run(method, ess=400, seed=0).samples["g"], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
def test_a_time_limit_leaves_a_run_that_goes_on(tmp_path):
    calibration = koh.Calibration(GRAVITY, DROPS, discrepancy=True)
    assert not calibration.run(ess=50_000, seed=0, directory=tmp_path, max_seconds=0.05).converged
    assert not (tmp_path / "result.nc").exists()
    assert calibration.run(ess=50_000, directory=tmp_path).settings["seed"] == 0
    assert koh.load(tmp_path).converged and not (tmp_path / "checkpoint.npz").exists()


def test_a_stop_says_whether_there_is_a_checkpoint(monkeypatch, tmp_path):
    calibration = koh.Calibration(GRAVITY, DROPS, discrepancy=True)
    with pytest.warns(koh.CalibrationWarning, match="no new checkpoint"):
        calibration.run(seed=0, directory=tmp_path, max_seconds=1e-6)
    assert not (tmp_path / "checkpoint.npz").exists()

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(directory, "_LEAST_SECONDS_BETWEEN", 0)
    monkeypatch.setattr("torchkoh.inference.adaptive.sampler.sample_by_resampling", interrupt)
    with pytest.warns(koh.CalibrationWarning, match="carries on from the checkpoint"):
        calibration.run(directory=tmp_path)
    assert (tmp_path / "checkpoint.npz").exists()


def test_a_finished_result_is_returned_and_never_overwritten_unasked(tmp_path):
    calibration = koh.Calibration(GRAVITY, DROPS)
    first, stored = calibration.run(seed=1, directory=tmp_path), (tmp_path / "result.nc").read_bytes()
    pd.testing.assert_frame_equal(calibration.run(directory=tmp_path).predict(), first.predict())
    narrower = koh.Model(fall_time, parameters={"g": koh.Uniform(7, 11)}, outputs=["t"])
    slower = koh.Model(lambda h, g: 1.001 * fall_time(h, g), parameters=GRAVITY.parameters, outputs=["t"])
    for other, options, message in (
        (calibration, {"seed": 2}, "seed=1, not 2"),
        (calibration, {"ess": 500}, "ess=2000"),
        (calibration, {"method": "emcee"}, "method"),
        (koh.Calibration(GRAVITY, DROPS[1:]), {}, "measurements"),
        (koh.Calibration(GRAVITY, DROPS, noise=0.1), {}, "noise"),
        (koh.Calibration(GRAVITY, DROPS, discrepancy=True), {}, "discrepancy"),
        (koh.Calibration(narrower, DROPS), {}, "priors"),
        (koh.Calibration(slower, DROPS), {}, "function"),
    ):
        with pytest.raises(koh.InputError, match=f"{message}.*overwrite=True"):
            other.run(directory=tmp_path, **options)
    assert (tmp_path / "result.nc").read_bytes() == stored
    calibration.run(seed=2, directory=tmp_path, overwrite=True)
    assert koh.load(tmp_path).settings["seed"] == 2 and (tmp_path / "result.previous.nc").read_bytes() == stored


def test_a_second_run_is_kept_out(tmp_path):
    calibration = koh.Calibration(GRAVITY, DROPS)

    class Intruder(koh.Sampler):
        def sample(self, session):
            return calibration.run(directory=tmp_path, overwrite=True)

    with pytest.raises(koh.InputError, match="Another run is using"):
        calibration.run(Intruder(), directory=tmp_path)


def test_a_full_disk_loses_neither_the_run_nor_the_last_checkpoint(monkeypatch, tmp_path):
    calibration, syncs = koh.Calibration(GRAVITY, DROPS), itertools.count()

    def fill_up(descriptor):
        if next(syncs) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.warns(koh.CalibrationWarning, match="not stored.*No space"):
        patch.setattr("os.fsync", fill_up)
        patch.setattr(directory, "_LEAST_SECONDS_BETWEEN", 0)
        first = calibration.run(seed=0, directory=tmp_path)
    assert first.converged and (tmp_path / "checkpoint.npz").exists() and not list(tmp_path.glob(".*"))
    np.testing.assert_array_equal(calibration.run(directory=tmp_path).samples["g"], first.samples["g"])


@pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
def test_a_damaged_checkpoint_is_named(tmp_path):
    calibration = koh.Calibration(GRAVITY, DROPS)
    calibration.run(directory=tmp_path, max_seconds=1e-4)
    (tmp_path / "checkpoint.npz").write_bytes(b"PK and no more")
    with pytest.raises(koh.InputError, match=r"checkpoint\.npz is damaged.*Delete it"):
        calibration.run(directory=tmp_path)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    shutil.copytree(Path(__file__).parent / "data" / "format-1" / "unfinished", tmp_path, dirs_exist_ok=True)
    result = koh.Calibration(GRAVITY, DROPS, noise=0.1).run(directory=tmp_path)
    inverse_root = np.linalg.lstsq(np.sqrt(2 * DROPS[["h"]]), DROPS["t"])[0][0]
    assert result.converged and result.settings["seed"] == 7
    assert result.samples["g"].mean() == pytest.approx(inverse_root**-2, abs=0.03)


@pytest.mark.slow
@pytest.mark.ci
def test_a_real_kill(tmp_path):
    assert check_calibration(tmp_path, kills=2, ess=60_000) == []


@pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda size: koh.Emcee(moves=moves.StretchMove(size), steps=20),
        lambda size: koh.Emcee(moves=[(moves.DEMove(), 1), (moves.GaussianMove(size), 1)], steps=20),
        lambda size: koh.VBMC(options={"tol_stable_count": 10 * size}),
    ],
)
def test_settings_that_are_not_plain_numbers_tell_runs_apart(make, tmp_path):
    calibration, sampler = koh.Calibration(GRAVITY, DROPS, noise=0.1), make(2)
    limit = 1e-3 if isinstance(sampler, koh.VBMC) else None
    for same in (sampler, sampler, make(2)):
        calibration.run(same, directory=tmp_path, max_seconds=limit)
    with pytest.raises(koh.InputError, match=r"options.*overwrite=True"):
        calibration.run(make(3), directory=tmp_path)
