"""Specimens: populations against their closed form, and each type's likelihood against a dense twin."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from experiments import MATERN, line, run, sloped, specimens, typical_values, within_errors
from scipy import stats

import torchkoh as koh
from torchkoh.posterior.density import Density
from torchkoh.posterior.pilot import fit_centring

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
UNEVEN = specimens(4, [5, 1, 3, 5])
FUNCTIONS = {
    "torch": (line, "auto"),
    "numpy": (lambda x, a, b: np.add(a, b * np.asarray(x)), "auto"),
    "from its first row": (lambda x, a, b: a + b * (x - x[0] + 1), "auto"),
    "single": (lambda x, a, b: float(a) + float(b) * x, "single"),
    "scalar": (lambda x, a, b: a + b * math.fabs(x), "auto"),
}


def linear_answer(data, sd, noise=0.3):
    """The mean and covariance of (a, b.mean, each b) given the population's sd, and the log evidence."""
    groups, count = pd.factorize(np.array(data["id"]))[0], len(set(data["id"]))
    prior, centre = np.zeros((count + 2, count + 2)), np.r_[1, np.full(count + 1, 9.0)]
    prior[0, 0], prior[1:, 1:] = 4, 9 + np.diag(np.r_[0, np.full(count, sd**2)])
    design = np.column_stack([np.ones(len(groups)), np.zeros(len(groups)), np.eye(count)[groups] * data["x"][:, None]])
    total = design @ prior @ design.T + noise**2 * np.eye(len(groups))
    gain = np.linalg.solve(total, design @ prior).T
    return (
        centre + gain @ (data["y"] - design @ centre),
        prior - gain @ design @ prior,
        stats.multivariate_normal(design @ centre, total).logpdf(data["y"]),
    )


@pytest.mark.parametrize(
    ("count", "rows", "function"), [(4, [5, 1, 3, 5], "torch"), (25, 1, "torch"), (25, 6, "numpy")]
)
def test_a_linear_hierarchy_has_its_closed_form(count, rows, function):
    data, (sds, step) = specimens(count, rows), np.linspace(0.01, 8, 400, retstep=True)
    means, covariances, evidences = map(np.array, zip(*(linear_answer(data, sd) for sd in sds), strict=True))
    weights = np.exp(evidences) * stats.halfnorm(scale=2).pdf(sds) * step
    evidence, weights = np.log(weights.sum()), weights / weights.sum()
    mean = weights @ means
    spread = np.sqrt(weights @ (covariances.diagonal(axis1=1, axis2=2) + (means - mean) ** 2))
    result = run(koh.Calibration(sloped(FUNCTIONS[function][0]), data, group="id", noise=0.3))
    assert result.converged and result.names[:4] == ["a", "b.mean", "b.sd", "b[S0]"]
    for name, *own in zip(["a", "b.mean", "b[S0]", "b[S1]"], mean, spread, strict=False):
        assert within_errors(result, name, *own), name
    assert within_errors(result, "b.sd", weights @ sds, np.sqrt(weights @ sds**2 - (weights @ sds) ** 2))
    assert result.log_evidence == pytest.approx(evidence, abs=0.1)
    known, new = result.predict({"x": [1.0], "id": ["S1"]}), result.predict({"x": [1.0]})
    pair = weights @ (covariances[:, :2, :2].sum((1, 2)) + (means[:, :2].sum(1) - mean[:2].sum()) ** 2)
    assert list(known.columns[:2]) == ["id", "x"] and known["mean"][0] == pytest.approx(mean[0] + mean[3], abs=0.05)
    assert new["sd"][0] == pytest.approx(np.sqrt(pair + weights @ sds**2), rel=0.08)
    assert np.isfinite(result.summary()["map"]).all() and result.summary()["map"]["b.sd"] > 0.1


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("biased", [False, True])
def test_each_kind_of_function_is_written_for_one_group(name, biased):
    data = pd.DataFrame(UNEVEN).iloc[[0, 6, 5, 9, 1, 2, 10, 7, 3, 11, 12, 8, 4, 13]]
    bias = koh.Discrepancy(priors={"length": 0.5, "sd": 0.4})
    model = sloped(FUNCTIONS[name][0], kind=FUNCTIONS[name][1], workers=1)
    calibration = koh.Calibration(model, data, group="id", noise=0.3, discrepancy=biased and bias)
    slopes, x = {f"S{index}": 9.0 + index for index in range(4)}, data["x"].to_numpy()
    values = {"a": 2.0, "b.mean": 10.0, "b.sd": 1.0} | {f"b[{label}]": own for label, own in slopes.items()}
    covariance = 0.09 * np.eye(len(x)) + biased * 0.16 * MATERN["matern52"](np.abs(x[:, None] - x) / 0.5)
    exact = stats.multivariate_normal(2 + data["id"].map(slopes) * x, covariance).logpdf(data["y"])
    prior = (
        stats.norm(10, 1).logpdf(list(slopes.values())).sum()
        + stats.norm([1, 9, 0], [2, 3, 2]).logpdf([2, 10, 1]).sum()
        + np.log(2)
    )
    assert float(calibration.log_likelihood(values)) == pytest.approx(exact)
    assert float(calibration.log_posterior(values)) == pytest.approx(exact + prior)
    density = calibration.density()
    points = density.to_points(np.array([[values[own] for own in calibration.names]]))
    np.testing.assert_allclose(density.gradient(points)[1], density._differences(points, True)[1], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("outputs", ["independent", "basis"])
@pytest.mark.parametrize("biased", [False, True])
def test_a_surrogate_relates_the_groups_as_its_gpytorch_model_does(outputs, biased):
    model = sloped(lambda x, a, b: a + b * x + np.sin(b * x / 3))
    surrogate, bias = koh.Surrogate(outputs=outputs, fit="modular"), koh.Discrepancy(priors={"length": 0.5, "sd": 0.4})
    data = specimens(3, [4, 2, 4])
    calibration = koh.Calibration(
        model, data, group="id", noise=0.3, simulations=20, surrogate=surrogate, discrepancy=biased and bias
    )
    posterior, x = calibration._posterior, data["x"]
    values = typical_values(posterior, 1)
    named = dict(zip(calibration.names, values[0].tolist(), strict=True))
    points = torch.tensor(
        [[own, named["a"], named[f"b[{label}]"]] for own, label in zip(x, data["id"], strict=True)], dtype=torch.float64
    )
    from torchkoh.gp.export import FixedGP

    with torch.no_grad():
        normal = FixedGP(posterior.emulator.fixed(values))(points)
    covariance = (
        normal.covariance_matrix.numpy()
        + 0.09 * np.eye(len(x))
        + biased * 0.16 * MATERN["matern52"](np.abs(x[:, None] - x) / 0.5)
    )
    assert float(posterior.log_likelihood(values)) == pytest.approx(
        stats.multivariate_normal(normal.mean, covariance).logpdf(data["y"]), rel=1e-5
    )


@pytest.mark.parametrize(
    "options",
    [
        {"discrepancy": True},
        {"simulations": 40},
        {"simulations": 30, "surrogate": koh.Surrogate(outputs="basis"), "discrepancy": True},
    ],
    ids="CBD",
)
def test_every_type_runs_predicts_and_is_stored(options, tmp_path):
    model = sloped()
    result = run(koh.Calibration(model, specimens(3, 5), group="id", noise=0.3, **options), ess=400)
    assert result.converged and result.verdict().trustworthy
    result.save(tmp_path / "result.nc")
    loaded = koh.load(tmp_path / "result.nc", model=model)
    for inputs in ({"x": [0.5]}, {"x": [0.5, 0.5], "id": ["S2", "S0"]}):
        pd.testing.assert_frame_equal(loaded.predict(inputs, draws=200), result.predict(inputs, draws=200), rtol=1e-5)
    assert (
        result.predict({"x": [1.0]}, draws=200)["sd"][0]
        > 2 * result.predict({"x": [1.0], "id": "S0"}, draws=200)["sd"][0]
    )


def test_centred_coordinates_keep_the_density():
    parameters = {
        "a": koh.PerGroup(koh.Uniform(0, 5)),
        "b": koh.Hierarchical(koh.Normal(2, 1), log=True),
        "c": koh.Uniform(0.5, 2),
    }
    calibration = koh.Calibration(koh.Model(lambda x, a, b, c: a + b * x**c, parameters=parameters), UNEVEN, group="id")
    density = Density(calibration._posterior)._centred_by(fit_centring(calibration._posterior, lambda: None))
    point = 0.3 * density.sample_prior(1, np.random.default_rng(0))
    values = density.to_values(point)
    np.testing.assert_allclose(density.to_points(values), point, atol=1e-8)
    jacobian = torch.autograd.functional.jacobian(
        lambda own: density._constrain(own[None])[0][0], torch.tensor(point[0])
    )
    exact = calibration.log_posterior(dict(zip(calibration.names, values[0], strict=True))) + jacobian.slogdet()[1]
    assert density(point)[0] == pytest.approx(float(exact))


@pytest.mark.parametrize("count", [2, 25])
def test_groups_that_fit_in_two_ways_are_never_called_converged_in_one(count):
    data = specimens(count, 8, noise=0.1)
    model = sloped(lambda x, a, b: a + b**2 * x, koh.PerGroup(koh.Uniform(-5, 5)))
    result = run(koh.Calibration(model, data, group="id", noise=0.1), ess=400)
    if result.converged:
        assert abs((result.samples["b[S0]"] > 0).mean() - 0.5) < 4 * 0.5 / 400**0.5
    else:
        assert count > 2 and "two separate ways" in result.warnings[0]


def test_tables_in_a_list_are_groups_and_may_lack_an_output(tmp_path):
    (tmp_path / "left.csv").write_text("x [mm],u,v\n1,3,2\n2,5,4\n")
    (tmp_path / "right.csv").write_text("u,x [mm]\n3.5,1\n")
    model = sloped(lambda x, a, b: (a + b * x, b * x), outputs=["u", "v"])
    calibration = koh.Calibration(model, [tmp_path / "left.csv", str(tmp_path / "right.csv"), {"x": [3], "v": [7]}])
    dataset = calibration._posterior.problem.dataset
    assert dataset.labels == ("left", "right", "2") and dataset.group == "group"
    np.testing.assert_array_equal(dataset.outputs, [[3, 2], [5, 4], [3.5, np.nan], [np.nan, 7]])
    (tmp_path / "right.csv").write_text("u,x [m]\n3.5,1\n")
    with pytest.raises(koh.InputError, match=r"'x' is in mm in .*left.csv, but in m in"):
        koh.Calibration(model, [tmp_path / "left.csv", tmp_path / "right.csv"])


def test_the_sheets_of_a_workbook_are_groups(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "tests.xlsx") as writer:
        for label, part in pd.DataFrame(UNEVEN).groupby("id"):
            part[["x", "y"]].to_excel(writer, sheet_name=label, index=False)
    assert koh.Calibration(sloped(), path).names[3:7] == ["b[S0]", "b[S1]", "b[S2]", "b[S3]"]
    assert koh.Calibration(sloped(), [koh.read_table(path, sheet=own) for own in ("S3", "S0")]).names[3:5] == [
        "b[S3]",
        "b[S0]",
    ]


def test_text_reaches_the_function_as_text():
    model = koh.Model(lambda x, batch, k: k * x * np.where(batch == "B", 2, 1), parameters={"k": koh.Normal(0, 5)})
    result = run(koh.Calibration(model, {"x": [1, 2], "batch": ["B", "A"], "y": [2, 2]}, noise=0.01), ess=400)
    table = result.predict({"x": 3, "batch": ["A", "B"]})
    assert list(table["batch"]) == ["A", "B"] and np.allclose(table["mean"], [3, 6], atol=0.01)
    with pytest.raises(koh.InputError, match="have only 'B', 'A'"):
        result.predict({"x": 3, "batch": ["C"]})


def test_what_cannot_be_done_names_the_remedy():
    with pytest.raises(koh.InputError, match=r"group='specimen'.*'id'"):
        koh.Calibration(sloped(), UNEVEN)
    with pytest.raises(koh.InputError, match="kind='scaled'"):
        koh.Calibration(sloped(), UNEVEN, group="id", discrepancy=koh.Discrepancy(kind="orthogonal"))
    with pytest.raises(koh.InputError, match="leave the column out"):
        koh.Calibration(sloped(), UNEVEN, group="id").prior_predict({"x": [1], "id": ["S9"]})
    with pytest.raises(koh.InputError, match="natural logarithm"):
        koh.Hierarchical(koh.Uniform(200, 500), log=True)


def test_a_grouped_run_resumes_to_the_same_draws(monkeypatch, tmp_path):
    from test_checkpoints import run_with_kills

    calibration = koh.Calibration(sloped(), UNEVEN, group="id", noise=0.3)
    resumed, deaths = run_with_kills(monkeypatch, tmp_path, calibration, 9, seed=0, ess=400)
    assert deaths > 1
    np.testing.assert_array_equal(resumed._fit.values, run(calibration, ess=400)._fit.values)
