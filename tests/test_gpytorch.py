"""The emulator and the exported processes, through GPyTorch's own inference."""

import copy
import pickle
from collections import Counter
from types import SimpleNamespace

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from stored_cases import GRID, PRIORS, RESULTS, measured, runs, two
from twins import twins

import torchkoh as koh
from torchkoh.gp.kernels import NamedKernel, TaskKernel
from torchkoh.posterior.prediction import Predictor

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchkoh.CalibrationWarning", "ignore::gpytorch.utils.warnings.GPInputWarning"
)
MODEL = koh.Model(parameters=PRIORS, outputs=["u", "v"])
POINTS = runs(70)[60:]
EMULATORS = {
    "independent": lambda: koh.Emulator(MODEL, runs(40)),
    "gaps": lambda: koh.Emulator(MODEL, runs(40).assign(u=lambda table: table["u"].mask(table.index < 3))),
    "correlated": lambda: koh.Emulator(MODEL, runs(40), koh.Surrogate(outputs="correlated")),
    "inducing": lambda: koh.Emulator(MODEL, runs(60), koh.Surrogate(inducing=35)),
    "basis": lambda: koh.Emulator(MODEL, runs(25, GRID), koh.Surrogate(outputs="basis")),
    "one output": lambda: koh.Emulator(koh.Model(parameters=PRIORS, inputs=["x"], outputs=["u"]), runs(40)),
}


def assert_same(distribution, table):
    """GPyTorch has a row for each point, and we have all the points of one output first."""
    assert isinstance(distribution, gpytorch.distributions.MultivariateNormal)
    mean, sd = (part.reshape(len(part), -1).T.flatten().numpy() for part in (distribution.mean, distribution.stddev))
    np.testing.assert_allclose((mean - table["mean"]) / table["sd"], 0, atol=2e-3)
    np.testing.assert_allclose(sd, table["sd"], rtol=2e-3)


@pytest.mark.parametrize("name", EMULATORS)
def test_an_emulator_predicts_the_model_as_gpytorch_does(name):
    emulator = EMULATORS[name]()
    assert isinstance(emulator, gpytorch.models.ExactGP) and not emulator.training
    table, truth = emulator.predict(POINTS), POINTS[list(emulator.validate()["output"])].to_numpy().T.ravel()
    assert list(table) == ["x", "a", "b", "output", "mean", "sd", "lower", "upper"]
    assert (np.abs(table["mean"] - truth) < 5 * table["sd"]).all() and table["sd"].median() < 0.1
    points = torch.tensor(POINTS[["x", "a", "b"]].to_numpy())
    for twin in (emulator, copy.deepcopy(emulator), pickle.loads(pickle.dumps(emulator))):
        assert_same(twin(points), table)
    torch.testing.assert_close(emulator(points.reshape(2, 5, 3)).mean.flatten(0, 1), emulator(points).mean)


def test_validation_equals_refitting_without_each_run():
    model, table = koh.Model(parameters=PRIORS, inputs=["x"], outputs=["u"]), runs(15)
    settings = koh.Surrogate(nugget=1e-6, priors={"length_x": 1.5, "length_theta": 2.0, "sd": 1.0})
    emulator = koh.Emulator(model, table, settings)
    (points,), targets, errors = emulator.train_inputs, emulator.train_targets, []
    summary = emulator.validate()
    for row in range(15):
        emulator.set_train_data(points[torch.arange(15) != row], targets[torch.arange(15) != row], strict=False)
        errors.append((targets[row] - emulator(points[row, None]).mean).item())
    assert (
        summary["error"].item() == pytest.approx(np.sqrt(np.mean(np.square(errors)))) and summary["runs"].item() == 15
    )


def test_a_calibration_reuses_an_emulator(monkeypatch):
    emulator, point = EMULATORS["independent"](), {"a": 1.4, "b": 0.9}
    options = {"experiments": measured(), "noise": 0.03}
    fresh = koh.Calibration(MODEL, simulations=runs(40), surrogate=koh.Surrogate(fit="modular"), **options)
    monkeypatch.setattr("torchkoh.simulators.points.fit_to_runs", None)
    narrower = koh.Model(two, parameters={**PRIORS, "a": koh.Uniform(1, 2)}, outputs=["u", "v"])
    for model in (MODEL, narrower):
        reusing = koh.Calibration(model, simulations=emulator, **options)
        assert reusing.log_likelihood(point).item() == pytest.approx(fresh.log_likelihood(point).item())
    pd.testing.assert_frame_equal(
        koh.sobol(MODEL, {"x": 1}, simulations=emulator, samples=256), koh.sobol(fresh, {"x": 1}, samples=256)
    )
    with pytest.raises(koh.InputError, match="own settings"):
        koh.Calibration(MODEL, simulations=emulator, surrogate=koh.Surrogate(), **options)
    with pytest.raises(koh.InputError, match="has the outputs 'u', 'v'"):
        koh.Calibration(koh.Model(parameters=PRIORS, outputs=["u"]), simulations=emulator, **options)


def test_what_an_emulator_cannot_do_is_explained():
    with pytest.raises(koh.InputError, match="must be a table"):
        koh.Emulator(MODEL, 30)
    with pytest.raises(koh.InputError, match="Remove fit='joint'"):
        koh.Emulator(MODEL, runs(20), koh.Surrogate(fit="joint"))
    emulator = EMULATORS["one output"]()
    with pytest.raises(koh.InputError, match="columns 'x', 'a', 'b'"):
        emulator(torch.ones(4, 2))
    with pytest.warns(koh.CalibrationWarning, match="'a' outside"):
        emulator.predict({"x": 1, "a": 9, "b": 1})


@pytest.mark.parametrize("name", [name for name in RESULTS if name[0] != "A"] + ["irregular"])
def test_an_export_gives_our_predictions_at_the_mode(name):
    irregular = {"inputs": ["x"], "layout": "replicates apart gaps", "noise": {"u": "s"}, "nugget": 1e-5}
    calibration = twins("D", **irregular).calibration if name == "irregular" else RESULTS[name]()
    mode, x = np.array([prior.quantile(0.45) for prior in calibration.priors.values()]), np.array([0.15, 0.62, 0.9])
    result = koh.Result(SimpleNamespace(posterior=calibration._posterior, mode=mode, thinned=lambda _: mode[None]))
    approximate = name == "D-basis-knots"  # Its knots approximate what the export computes exactly.
    if name == "B-nystrom":
        calibration._posterior.emulator.anchors = None
    for process, component, kinds, extra in (("surrogate", "model", "BD", mode[:2]), ("discrepancy",) * 2 + ("CD", [])):
        if calibration.type not in kinds:
            with pytest.raises(koh.InputError, match=f"has no {process}"):
                result.to_gpytorch(process)
            continue
        exported, table = result.to_gpytorch(process), result.predict({"x": x}, component)
        found = exported(torch.tensor(np.column_stack([x, np.tile(extra, (3, 1))])))
        assert isinstance(exported, gpytorch.models.ExactGP) and not exported.training
        if approximate:
            np.testing.assert_allclose((found.mean - table["mean"].to_numpy()) / table["sd"].to_numpy(), 0, atol=0.1)
        else:
            assert_same(found, table)


def test_the_marginal_likelihood_of_gpytorch_is_that_of_the_fit():
    for name in ("one output", "correlated"):
        emulator = EMULATORS[name]().train()
        fitted, marginal = emulator._fitted, gpytorch.mlls.ExactMarginalLogLikelihood(emulator.likelihood, emulator)
        theirs = marginal(emulator(*emulator.train_inputs), emulator.train_targets) * emulator.train_targets.numel()
        assert theirs.item() == pytest.approx(
            fitted.process.log_marginal(fitted.frozen.hyperparameters).item(), abs=1e-3
        )


@pytest.mark.parametrize("sharing", ["independent", "shared"])
def test_training_as_an_exact_gp_has_the_same_objective_and_gradient(sharing):
    pair = twins("B", sharing=sharing, nugget="learned")
    emulator, values = pair.calibration._posterior.emulator, pair.calibration._posterior.space.stack(pair.draws(2))[0]
    process, own = emulator.process.train(), emulator.hyperparameters(values.requires_grad_())
    marginal = gpytorch.mlls.ExactMarginalLogLikelihood(process.likelihood, process)
    theirs = marginal(process(*process.train_inputs, hyperparameters=own), process.train_targets).sum(1) * emulator.rank
    ours = process.log_marginal(own)
    torch.testing.assert_close(theirs, ours)
    torch.testing.assert_close(
        *(torch.autograd.grad(total.sum(), values, retain_graph=True) for total in (theirs, ours))
    )


@pytest.mark.parametrize("kind", [NamedKernel, TaskKernel])
def test_every_covariance_comes_from_the_forward_of_a_kernel(kind, monkeypatch):
    """With no covariance from either kernel, a surrogate is its prior mean and a discrepancy is nothing."""
    calibration, forward, calls = RESULTS["D-joint"](), kind.forward, Counter()
    posterior = calibration._posterior

    def vanishing(kernel, *arguments, **options):
        calls[kernel] += 1
        return 1e-30 * forward(kernel, *arguments, **options)

    monkeypatch.setattr(kind, "forward", vanishing)
    values = np.array([[prior.quantile(0.5) for prior in calibration.priors.values()]])
    assert Predictor(posterior, values, np.array([[0.7]]), "process").summary()[1].item() < 1e-9
    for process in (posterior.emulator.process, posterior.likelihood.discrepancy.process):
        assert all(calls[kernel] for kernel in process.modules() if isinstance(kernel, kind))
