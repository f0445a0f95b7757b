"""Saving, loading and merging results."""

import pickle
import shutil
from pathlib import Path

import gpytorch
import h5py
import numpy as np
import pandas as pd
import pytest
import showcases
import torch
import xarray
from experiments import MATERN, line
from problems import DATA, GRAVITY, fall_time, reference_case
from scipy import stats
from twins import twins

import torchkoh as koh
from torchkoh.inference.ensemble import diagnose_ensembles
from torchkoh.parameters import defaults
from torchkoh.storage.archive import read_archive

DROPS, FIXTURES = DATA / "gravity" / "experiments.csv", Path(__file__).parent / "data"
pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    result = koh.Calibration(GRAVITY, DROPS, discrepancy=True).run(ess=400, seed=0)
    result.save(path := tmp_path_factory.mktemp("saved") / "gravity.nc")
    return result, path


class Scattered(koh.Sampler):
    """Draws that depend on no clock, for posteriors that would take long to sample."""

    def sample(self, session):
        return koh.Draws(session.generator.normal(0, 0.3, (4, 50, session.density.dimension)))


@pytest.mark.parametrize(
    ("kind", "options"), [("A", {"noise": "s"}), ("B", {"fit": "modular"}), ("C", {}), ("D", {"fit": "joint"})]
)
def test_everything_comes_back(tmp_path, monkeypatch, kind, options):
    calibration = twins(kind, ard=False, **options).calibration
    result = calibration.run(Scattered(), seed=0)
    result.save(tmp_path / "result.nc")
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, None)
    monkeypatch.setattr(defaults, "noise_sd", lambda spread: koh.Gamma(1, 1))
    loaded = koh.load(tmp_path / "result.nc", calibration.model if kind in "AC" else None)
    pd.testing.assert_frame_equal(loaded.summary(), result.summary())
    pd.testing.assert_frame_equal(*(one.predict(component="observation", draws=50) for one in (loaded, result)))
    assert (loaded.warnings, loaded.converged, loaded.settings) == (result.warnings, result.converged, result.settings)
    assert loaded._fit.posterior.space.priors == calibration.priors


def test_without_the_function_all_but_predictions_work(saved, tmp_path):
    result, path = saved
    loaded = koh.load(path)
    assert "was not checked" in loaded.report(tmp_path / "report.html")
    with pytest.raises(koh.InputError, match="model=function"):
        loaded.predict({"h": [10]})
    loaded.save(tmp_path / "again.nc")
    assert koh.load(tmp_path / "again.nc", fall_time).report() == result.report()
    with pytest.raises(koh.InputError, match="other values"):
        koh.load(path, lambda h, g: (2.01 * h / g) ** 0.5)


def test_foreign_priors_kernels_and_awkward_names(tmp_path):
    priors = {"a/b": stats.gamma(90, scale=0.1), "draw": torch.distributions.Normal(0.0, 0.1)}
    model = koh.Model(lambda h, **p: fall_time(h, p["a/b"]) + p["draw"], parameters=priors, outputs=["t"])
    kernel = gpytorch.kernels.MaternKernel(1.5)
    result = koh.Calibration(model, DROPS, discrepancy=koh.Discrepancy(kernel=kernel)).run(seed=0, ess=400)
    result.save(path := tmp_path / "result.nc")
    with pytest.raises(koh.InputError, match="MaternKernel"):
        koh.load(path, model).predict()
    loaded = koh.load(path, model, kernel=kernel)
    pd.testing.assert_frame_equal(loaded.predict(draws=20), result.predict(draws=20))
    prior = loaded._fit.posterior.space.priors["a/b"]
    np.testing.assert_allclose(prior.log_prob([8, 9, 11]), priors["a/b"].logpdf([8, 9, 11]), atol=1e-4)
    assert loaded.names == result.names and "scipy.stats.gamma(90" in loaded.report()


def test_xarray_and_arviz_open_it(saved):
    import arviz

    result, path = saved
    with xarray.open_datatree(path) as tree:
        np.testing.assert_array_equal(tree["posterior"]["g"].transpose("chain", "draw"), result.samples["g"])
    for data in (arviz.from_netcdf(path), result.to_arviz()):
        assert float(arviz.ess(data)["g"]) == pytest.approx(result.summary().loc["g", "ess_bulk"])


def test_damage_is_refused_or_harmless(saved, tmp_path):
    (result, path), generator = saved, np.random.default_rng(0)
    content, refused = path.read_bytes(), 0
    for place in generator.integers(len(content), size=40):
        (tmp_path / "cut.nc").write_bytes(content[:place])
        with pytest.raises(koh.InputError, match="damaged"):
            koh.load(tmp_path / "cut.nc")
        (tmp_path / "flipped.nc").write_bytes(content[:place] + bytes([content[place] ^ 16]) + content[place + 1 :])
        try:
            pd.testing.assert_frame_equal(koh.load(tmp_path / "flipped.nc").summary(), result.summary())
        except koh.InputError:
            refused += 1
    assert refused > 10


def test_a_newer_or_missing_file_is_named(saved, tmp_path):
    with h5py.File(shutil.copy(saved[1], tmp_path / "newer.nc"), "r+") as file:
        file.attrs["torchkoh_format"] = 99
    for path, message in (
        (tmp_path / "newer.nc", "version 99.*Upgrade"),
        (tmp_path / "no.nc", "Cannot read"),
        (tmp_path, "no finished"),
    ):
        with pytest.raises(koh.InputError, match=message):
            koh.load(path)


def test_a_file_of_format_1_opens():
    loaded = koh.load(FIXTURES / "format-1" / "result.nc")
    expected = pd.read_csv(FIXTURES / "format-1" / "predictions.csv")
    pd.testing.assert_frame_equal(loaded.predict({"F": [0.2, 0.8]}, draws=50), expected, check_dtype=False, rtol=1e-5)
    assert loaded.type == "D" and loaded.converged and "SHA-256" in loaded.report()


def test_seeds_merge_with_r_hat_across_them():
    calibration = reference_case("gravity-A")
    results = [calibration.run(seed=seed) for seed in range(3)]
    merged = koh.merge(results)
    assert merged.converged and len(merged.samples["g"]) == 12 and merged.summary()["ess_bulk"].min() > 4000
    results[0]._fit.values[..., 0] += 0.04
    assert "disagree" in koh.merge(results).warnings[0]
    for others, message in (([results[1]], "same seed"), ([koh.Calibration(GRAVITY, DROPS).run()], "another problem")):
        with pytest.raises(koh.InputError, match=message):
            koh.merge([results[1], *others])


def test_merging_keeps_the_allowance_for_interacting_walkers():
    class Dependent(koh.Sampler):
        def sample(self, session):
            paths = session.generator.normal(size=(4, 1, 200, 1)) + 0.1 * session.generator.normal(size=(4, 16, 200, 1))
            draws = koh.Draws(paths.reshape(4, -1, 1))
            draws._diagnostics = diagnose_ensembles(paths, 1)
            return draws

    results = [koh.Calibration(GRAVITY, DROPS, noise=0.1).run(Dependent(), seed=seed) for seed in range(2)]
    parts = sum(result.summary()["ess_bulk"].item() for result in results)
    assert koh.merge(results).summary()["ess_bulk"].item() == pytest.approx(parts) and parts < 2000


def test_an_archive_with_a_pickle_is_refused(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    np.savez(tmp_path / "trap.npz", tree=np.frombuffer(b'{"array": "a"}', np.uint8), a=np.array([Trap()]))
    with pytest.raises(ValueError, match="pickle"):
        read_archive((tmp_path / "trap.npz").read_bytes())
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("case", ["vectors", "heavy_tails", "well", "alloys", "spectrum", "loop"])
def test_dimensions_are_saved_and_load_again_whole(case, tmp_path):
    result = koh.Result(fit := getattr(showcases, case)())
    result.save(path := tmp_path / "result.nc")
    np.testing.assert_array_equal(koh.load(path)._fit.values, fit.values)
    data = result.to_arviz()
    assert all(np.isfinite(own).all() for own in data["log_likelihood"].values())
    assert all(
        (np.isfinite(own) == np.isfinite(data["observed_data"][name])).all()
        for name, own in data["posterior_predictive"].items()
    )
    with xarray.open_datatree(path) as tree:
        assert set(tree.children) == {"posterior", "observed_data", "constant_data", "torchkoh"}
        for name in ("posterior", "observed_data", "constant_data"):
            assert all(tree[name][key].equals(own) for key, own in data[name].items())


def test_arviz_sees_groups_and_vectors_as_dimensions(tmp_path):
    result = koh.Result(showcases.vectors())
    data, samples = result.to_arviz(), result.samples
    assert set(data["posterior"].data_vars) == set(data["prior"].data_vars) == {"k", "h", "h.mean", "h.sd"}
    np.testing.assert_array_equal(data["posterior"]["h"].sel(id="S2", h_element=1), samples["h[1][S2]"])
    np.testing.assert_array_equal(data["posterior"]["k"].sel(k_element=2), samples["k[2]"])
    assert (data["prior"]["k"].sel(k_element=0) > data["prior"]["k"].sel(k_element=2)).all()
    assert list(data["log_likelihood"]["z"]["z_row"]) == list(range(1, 12))
    result.save(tmp_path / "result.nc")
    bare = koh.load(tmp_path / "result.nc").to_arviz()
    assert not any(hasattr(bare, name) for name in ("prior", "log_likelihood"))


def test_pointwise_densities_of_limits_and_logarithms_add_up_to_the_likelihood():
    fit = showcases.well()
    total = koh.Result(fit).to_arviz()["log_likelihood"]["y"].sum("row")
    np.testing.assert_allclose(np.ravel(total), fit.posterior.log_likelihood(torch.tensor(fit.flat)))


@pytest.mark.parametrize("most", [500, 0], ids=["joint", "one by one"])
def test_under_a_process_densities_are_conditionals_and_replicates_are_predictions(most, monkeypatch):
    monkeypatch.setattr("torchkoh.storage.datasets._MOST_JOINT", most)
    x, model = np.linspace(0, 4, 8), koh.Model(line, parameters={"a": koh.Normal(0, 1), "b": 1.0})
    y, bias = x + np.sin(2 * x), koh.Discrepancy(priors={"length": 1.5, "sd": 0.7})
    result = koh.Result(
        showcases.invented(koh.Calibration(model, {"x": x, "y": y}, noise=0.2, discrepancy=bias), draws=500)
    )
    data, residuals = result.to_arviz(), y - x - result.samples["a"][..., None]
    precision = np.linalg.inv(0.49 * MATERN["matern52"](np.abs(x - x[:, None]) / 1.5) + 0.04 * np.eye(8))
    expected = stats.norm.logpdf(residuals @ precision / precision.diagonal(), 0, precision.diagonal() ** -0.5)
    np.testing.assert_allclose(data["log_likelihood"]["y"], expected, atol=1e-6)
    drawn, table = data["posterior_predictive"]["y"].values.reshape(-1, 8), result.predict(component="observation")
    assert (
        np.abs([drawn.mean(0) - table["mean"], drawn.std(0) - table["sd"]]) < 4 * table["sd"].values / 1000**0.5
    ).all()


def test_arviz_leaves_one_out_as_we_do(saved):
    import arviz

    ours = saved[0].leave_one_out()["log_density"].sum()
    assert arviz.loo(saved[0].to_arviz()).elpd_loo == pytest.approx(ours, abs=0.5)


def test_the_predictive_groups_of_much_data_take_fewer_draws(monkeypatch):
    monkeypatch.setattr("torchkoh.storage.datasets._MOST_NUMBERS", 1)
    result = koh.Result(showcases.few_groups())
    densities, row = result.to_arviz()["log_likelihood"]["y"], result._fit.posterior.problem.dataset
    mean = (result.samples["a"] + result.samples["b[S0]"] * row.inputs[0, 0])[:, densities["draw"]]
    assert densities.shape[:2] == (2, 200) and not hasattr(result.to_arviz(predictive=False), "log_likelihood")
    np.testing.assert_allclose(densities[..., 0], stats.norm.logpdf(row.outputs[0, 0], mean, 0.3))
