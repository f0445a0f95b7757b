"""The scaled and orthogonal discrepancies, against dense calculations with exact gradients."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from dense import PROFILES
from scipy import linalg, stats
from scipy.spatial.distance import cdist

import torchkoh as koh
from torchkoh.app.study.study import parse_study
from torchkoh.posterior.prediction import Predictor

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
KINDS, OUTPUTS = ["scaled", "orthogonal"], ["u", "v"]
X, NEW = np.array([0.1, 0.3, 0.3, 0.45, 0.6, 0.8, 1.0]), np.array([0.2, 0.9])
PRIORS = {"a": koh.Uniform(0.5, 2), "fixed": 1.0, "b": koh.Uniform(0, 2)}
GENERATOR = np.random.default_rng(0)
RUNS = GENERATOR.random((25, 3)) * [1, 1.5, 2] + [0, 0.5, 0]


def response(x, a, b, fixed=1.0):
    return x**a + b * fixed, a * b * x * x


Y = np.array(response(X, 1.2, 0.7)) + 0.2 * np.sin(6 * X) + GENERATOR.normal(0, 0.05, (2, len(X)))
Y[0, 3] = Y[1, [0, 1]] = np.nan
ERRORS = GENERATOR.uniform(0.03, 0.1, len(X))


def kernel(first, second, length):
    first, second = (np.reshape(points, (len(points), -1)) for points in (first, second))
    return PROFILES["matern52"](cdist(first, second) / length)


def emulate(values, x, output):
    """The surrogate's mean, its gradient in the parameters, and its covariance."""
    length_x, length_theta = values["surrogate.length_x"], values["surrogate.length_theta"]
    theta, runs = np.array([[values["a"], values["b"]]]), response(*RUNS.T)[output]
    inner = kernel(RUNS[:, 0], RUNS[:, 0], length_x) * kernel(RUNS[:, 1:], RUNS[:, 1:], length_theta)
    inner, along = inner + 1e-6 * np.eye(len(RUNS)), kernel(x, RUNS[:, 0], length_x)
    cross, weights = along * kernel(theta, RUNS[:, 1:], length_theta), np.linalg.solve(inner, runs)
    distance = np.sqrt(5) * cdist(RUNS[:, 1:], theta) / length_theta
    slopes = 5 / 3 * (1 + distance) * np.exp(-distance) * (RUNS[:, 1:] - theta) / length_theta**2
    covariance = values["surrogate.sd"] ** 2 * (kernel(x, x, length_x) - cross @ np.linalg.solve(inner, cross.T))
    runs_density = stats.multivariate_normal.logpdf(runs, cov=values["surrogate.sd"] ** 2 * inner)
    return cross @ weights, (along * weights) @ slopes, covariance, runs_density


def dense(kind, values, outputs, *, surrogate=False, scaling=None):
    """The log likelihood, and the mean and covariance of the process at the new inputs. Replicates stay apart."""
    x, a, b, log_density = np.r_[X, NEW], values["a"], values["b"], 0
    means, errors = list(response(x, a, b)), [np.zeros((len(x), len(x)))] * 2
    gradients = [np.c_[x**a * np.log(x), 1 + 0 * x], np.c_[b * x * x, a * x * x]]
    priors, weights, softness = [], [], np.zeros(2)
    for index, name in enumerate(OUTPUTS[:outputs]):
        label, seen = f"[{name}]" * (outputs > 1), np.r_[~np.isnan(Y[index]), False, False]
        weights.append(seen / (np.r_[ERRORS, 1, 1] if name == "u" else values["noise.sd[v]"]) ** 2)
        own, sd = kernel(x, x, values[f"discrepancy.length{label}"]), values[f"discrepancy.sd{label}"]
        if kind == "scaled":
            ratio = 1 / weights[-1][seen].mean() / sd**2
            default = np.sqrt(seen.sum() * np.ptp(X) / values[f"discrepancy.length{label}"] / ratio)
            penalties = (scaling or default) * weights[-1][seen] / weights[-1].sum()
            own = own - own[:, seen] @ np.linalg.solve(own[np.ix_(seen, seen)] + np.diag(1 / penalties), own[seen])
        priors.append(sd**2 * own)
        if surrogate:
            means[index], gradients[index], errors[index], runs_density = emulate(values, x, index)
            variance = errors[index].diagonal()[np.unique(X, return_index=True)[1]].mean()
            softness += (sd * weights[-1].sum()) ** 2 * variance / np.ptp(RUNS[:, 1:], axis=0) ** 2
            log_density += runs_density
    covariance, weights, mean = linalg.block_diag(*priors), np.concatenate(weights), np.concatenate(means[:outputs])
    if kind == "orthogonal":
        sums = weights[:, None] * np.vstack(gradients[:outputs])
        cross = covariance @ sums
        covariance = covariance - cross @ np.linalg.solve(sums.T @ cross + np.diag(softness), cross.T)
    covariance = covariance + linalg.block_diag(*errors[:outputs])
    known, new = weights > 0, np.tile(np.arange(len(x)) >= len(X), outputs)
    inner, cross = covariance[np.ix_(known, known)] + np.diag(1 / weights[known]), covariance[np.ix_(new, known)]
    residuals, gain = Y[:outputs][~np.isnan(Y[:outputs])] - mean[known], np.linalg.solve(inner, cross.T).T
    log_density += stats.multivariate_normal.logpdf(residuals, cov=inner)
    return log_density, mean[new] + gain @ residuals, covariance[np.ix_(new, new)] - gain @ cross.T


def calibrate(kind, outputs=2, *, surrogate=False, scaling=None):
    model = koh.Model(
        lambda x, a, fixed, b: response(x, a, b, fixed)[:outputs], parameters=PRIORS, outputs=OUTPUTS[:outputs]
    )
    options = {"noise": {"u": "error"}, "standardize": False}
    if surrogate:
        options["surrogate"] = koh.Surrogate(outputs="shared", ard=False, nugget=1e-6, fit=surrogate)
        options["simulations"] = dict(zip("xabuv", [*RUNS.T, *response(*RUNS.T)], strict=True))
    table = {"x": X, "error": ERRORS, **dict(zip(OUTPUTS[:outputs], Y, strict=False))}
    return koh.Calibration(model, table, discrepancy=koh.Discrepancy(kind=kind, scaling=scaling), **options)


def some_values(calibration, count):
    generator = np.random.default_rng(1)
    return np.column_stack(
        [prior.quantile(generator.uniform(0.2, 0.6, count)) for prior in calibration.priors.values()]
    )


@pytest.mark.parametrize(("kind", "scaling"), [("scaled", None), ("scaled", 40), ("orthogonal", None)])
@pytest.mark.parametrize(("outputs", "surrogate"), [(1, False), (2, False), (2, "joint")])
def test_likelihood_and_predictions_equal_dense(kind, scaling, outputs, surrogate):
    calibration = calibrate(kind, outputs, surrogate=surrogate, scaling=scaling)
    values, posterior = some_values(calibration, 3), calibration._posterior
    densities = posterior.log_likelihood(torch.tensor(values))
    predictor = Predictor(posterior, values, NEW[:, None], "process")
    (means, variances), (_, covariances) = next(predictor.moments()), next(predictor.gaussians())
    for index, row in enumerate(values):
        named = dict(zip(calibration.names, row, strict=True))
        log_density, mean, covariance = dense(kind, named, outputs, surrogate=surrogate, scaling=scaling)
        assert densities[index].item() == pytest.approx(log_density, rel=1e-5, abs=1e-4)
        np.testing.assert_allclose(means[index].ravel(), mean, atol=1e-5)
        np.testing.assert_allclose(covariances[index], covariance, atol=1e-6)
        np.testing.assert_allclose(variances[index].ravel(), covariance.diagonal(), atol=1e-6)
    assert posterior.simulator.differentiable
    tracked = torch.tensor(values[:2], requires_grad=True)
    assert torch.autograd.gradcheck(posterior.log_likelihood, tracked, eps=1e-5, atol=1e-3)


def likelihood(function, priors, values, kind="orthogonal", across=1.0, up=1.0, **options):
    model, discrepancy = koh.Model(function, parameters=priors), koh.Discrepancy(kind=kind)
    calibration = koh.Calibration(
        model, {"x": X * across, "y": Y[0] * up}, noise=0.05 * up, discrepancy=discrepancy, **options
    )
    rest = {"discrepancy.length": 0.3 * across, "discrepancy.sd": 0.4 * up}
    return calibration.log_likelihood(values | rest).item() + 6 * math.log(up)


def growth(x, a):
    return 2.0 ** (a * x)


ONE = {"a": koh.Uniform(0, 2)}


@pytest.mark.parametrize(
    ("function", "priors", "values"),
    [
        (lambda x, a: np.exp2(np.asarray(a) * np.asarray(x)), ONE, {"a": 1.0}),
        (lambda x, a: math.pow(2, a * x), ONE, {"a": 1.0}),
        (growth, {"a": koh.Normal(0, 1e6)}, {"a": 1.0}),
        (growth, {"a": koh.LogUniform(1e-12, 1e15)}, {"a": 1.0}),
        (lambda x, a: growth(x, a) + 0 * (1 - a) ** 0.5, {"a": koh.Uniform(0, 1)}, {"a": 1.0}),
        (lambda x, a: growth(x, a + 1), {"a": koh.Normal(0, 1)}, {"a": 0.0}),
        (lambda x, a, b: growth(x, a) + 0 * b, ONE | {"b": koh.Normal(0, 1)}, {"a": 1.0, "b": 0.3}),
        (lambda x, a, b: growth(x, a) * b / b, ONE | {"b": koh.Uniform(0, 1)}, {"a": 1.0, "b": 0.3}),
        (lambda x, a, b: growth(x, a * b**2), ONE | {"b": koh.Uniform(1, 3)}, {"a": 0.25, "b": 2.0}),
    ],
    ids=["numpy", "scalar", "vague", "decades", "bound", "zero", "inert", "rounding", "collinear"],
)
def test_only_the_span_of_the_gradient_matters(function, priors, values):
    assert likelihood(function, priors, values) == pytest.approx(likelihood(growth, ONE, {"a": 1.0}), rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(kind, unit):
    priors = {"a": koh.Uniform(0, 2 / unit)}
    rescaled = likelihood(lambda x, a: unit * growth(x, a), priors, {"a": 1 / unit}, kind, unit, unit)
    assert rescaled == pytest.approx(likelihood(growth, ONE, {"a": 1.0}, kind), rel=1e-8)


def test_a_surrogates_slope_in_a_parameter_without_effect_constrains_nothing():
    priors, options = ONE | {"b": koh.Uniform(0, 1)}, {"simulations": 60, "surrogate": koh.Surrogate(fit="modular")}
    emulated = likelihood(lambda x, a, b: growth(x, a) + 0 * b, priors, {"a": 1.0, "b": 0.3}, **options)
    assert emulated == pytest.approx(likelihood(growth, ONE, {"a": 1.0}), rel=0.05)


def test_with_several_outputs_the_residual_of_least_squares_is_a_possible_discrepancy():
    """The outputs disagree about the slope, so no value makes the bias of each orthogonal on its own."""
    model = koh.Model(lambda x, a: (a * x, a * x), parameters=ONE, outputs=OUTPUTS)
    options = {"noise": {"u": 0.01, "v": 0.02}, "discrepancy": koh.Discrepancy(kind="orthogonal")}
    calibration = koh.Calibration(model, {"x": X, "u": X, "v": 1.5 * X}, **options)
    grid = np.linspace(0.9, 1.6, 141)
    densities = calibration.log_likelihood(dict.fromkeys(calibration.names, 0.5) | {"a": grid})
    assert grid[densities.argmax()] == pytest.approx((4 * 1 + 1.5) / 5)


def test_they_keep_a_biased_model_near_its_best_fit_and_are_stored_and_reported(tmp_path):
    def line(x, a):
        return a * x

    def truth(x):
        return 4 * x + x * np.sin(5 * x)

    x, new, distances = np.linspace(0, 1, 15), {"x": np.linspace(0.03, 0.97, 10)}, {}
    model = koh.Model(line, parameters={"a": koh.Uniform(0, 8)})
    table = {"x": x, "y": truth(x) + np.random.default_rng(0).normal(0, 0.02, len(x))}
    for kind in ["gp", *KINDS]:
        calibration = koh.Calibration(model, table, noise=0.02, discrepancy=koh.Discrepancy(kind=kind))
        result = calibration.run(ess=10_000, seed=0, progress=False)
        distances[kind] = np.sqrt(np.mean((result.samples["a"] - x @ truth(x) / (x @ x)) ** 2))
        assert result.converged and np.abs(result.predict(new)["mean"] - truth(new["x"])).max() < 0.05
        result.save(tmp_path / kind)
        pd.testing.assert_frame_equal(koh.load(tmp_path / kind, line).predict(new), result.predict(new))
        pd.testing.assert_frame_equal(koh.load(tmp_path / kind).summary(), result.summary())
    assert distances["orthogonal"] < 0.03 and distances["scaled"] < 0.8 * distances["gp"]
    assert "orthogonal" in koh.load(tmp_path / "orthogonal").report()


def test_a_study_file_states_them(tmp_path):
    pd.DataFrame({"x": X, "y": Y[0]}).to_csv(tmp_path / "data.csv", index=False)
    model = {"inputs": ["x"], "formula": {"y": "a * x"}}
    stated = {"version": 1, "model": model, "parameters": {"a": "Uniform(0, 2)"}, "experiments": "data.csv"}
    study = parse_study(stated | {"discrepancy": {"kind": "scaled", "scaling": 30}}, tmp_path)
    assert study.calibration()._posterior.problem.discrepancy == koh.Discrepancy(kind="scaled", scaling=30)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "ortogonal"}, "orthogonal"),
        ({"kind": "scaled", "outputs": "correlated"}, "cannot have outputs='correlated'"),
        ({"kind": "orthogonal", "outputs": "correlated"}, "cannot have outputs='correlated'"),
        ({"scaling": 3}, "only for kind='scaled'"),
        ({"kind": "scaled", "scaling": 0}, "above zero"),
        ({"kind": "scaled", "scaling": math.nan}, "scaling"),
        ({"kind": "scaled"}, "the model has none"),
        ({"kind": "orthogonal"}, "the model has none"),
    ],
)
def test_what_is_not_supported_is_refused(settings, message):
    with pytest.raises(koh.InputError, match=message):
        koh.Calibration(koh.Model(lambda a: a, parameters=ONE), {"y": X}, discrepancy=koh.Discrepancy(**settings))


@pytest.mark.parametrize("kind", KINDS)
def test_a_basis_surrogate_is_refused(kind):
    model = koh.Model(response, parameters=PRIORS, outputs=OUTPUTS)
    with pytest.raises(koh.InputError, match="basis"):
        options = {"surrogate": koh.Surrogate(outputs="basis"), "discrepancy": koh.Discrepancy(kind=kind)}
        koh.Calibration(model, np.vstack([X, Y]).T, simulations=20, **options)
