"""The Pyro model, and what is particular to NUTS."""

import pickle

import numpy as np
import pyro
import pytest
import torch
from problems import DATA, REFERENCE, reference_case
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from scipy import stats

import torchkoh as koh
from torchkoh.inference.chains import Chains
from torchkoh.inference.nuts import NUTSState
from torchkoh.parameters.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
PRIORS = [
    *(FAMILIES[name](*(0.7, 2.1, 0.1, 3.0)[: len(FAMILIES[name].__dataclass_fields__)]) for name in FAMILIES),
    koh.TruncatedNormal(0, 1, -np.inf, 0.5),
    koh.TruncatedNormal(0, 1, 0.5, np.inf),
    torch.distributions.StudentT(4.0),
    pyro.distributions.Exponential(2.0),
    stats.triang(0.3, 1, 2),
]
BRIEF = koh.NUTS(chains=2, warm_up=10, max_draws=20)


@pytest.fixture(autouse=True)
def isolated():
    with torch.random.fork_rng(devices=[]), pyro.get_param_store().scope():
        torch.manual_seed(0)
        yield


def line(x, a):
    return a * x


def numpy_fall(h, g):
    return np.sqrt(2 * np.asarray(h) / np.asarray(g))


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior).__name__)
def test_a_site_has_its_prior(prior):
    calibration = koh.Calibration(koh.Model(line, parameters={"a": prior}), {"x": [1, 2], "y": [1, 2]}, noise=1.0)
    model, prior, traces = pyro.plate("particles", 2000)(calibration.pyro_model()), calibration.priors["a"], []
    for seed in (1, 2, 1):
        torch.manual_seed(seed)
        traces.append(pyro.poutine.trace(model).get_trace())
    values = [trace.nodes["a"]["value"] for trace in traces]
    assert values[0].dtype == torch.float64 and values[0].equal(values[2]) and not values[0].equal(values[1])
    assert stats.kstest(values[0].numpy(), prior.cdf).pvalue > 1e-4
    assert float(traces[0].log_prob_sum()) == pytest.approx(float(calibration.log_posterior({"a": values[0]}).sum()))
    ends = torch.distributions.biject_to(traces[0].nodes["a"]["fn"].support)(torch.tensor([-99.0, 99.0]).double())
    assert ends.sort().values.clamp(-50, 50).tolist() == pytest.approx(np.clip(prior.support, -50, 50), abs=1e-9)


@pytest.mark.parametrize("case", ["gravity-A", "traction-D"])
def test_the_model_pickles_and_takes_nested_plates(case):
    calibration = reference_case(case)
    model = pickle.loads(pickle.dumps(calibration.pyro_model()))
    trace = pyro.poutine.trace(pyro.plate("outer", 3, dim=-2)(pyro.plate("inner", 2, dim=-1)(model))).get_trace()
    expected = calibration.log_posterior(trace.nodes["_RETURN"]["value"])
    assert expected.shape == (3, 2) and float(trace.log_prob_sum()) == pytest.approx(float(expected.sum()))


def test_users_own_inference():
    model, known = reference_case("gravity-A").pyro_model(), REFERENCE["gravity-A"]["posterior"]["g"]
    guide = autoguide.AutoNormal(model, init_loc_fn=autoguide.init_to_median)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO(num_particles=16, vectorize_particles=True))
    for _ in range(150):
        svi.step()
    assert abs(guide.median()["g"] - known["mean"]) < 0.5 * known["sd"]
    mcmc = MCMC(NUTS(model, max_tree_depth=4), num_samples=30, warmup_steps=30, disable_progbar=True)
    mcmc.run()
    assert abs(mcmc.get_samples()["g"].mean() - known["mean"]) < 1.5 * known["sd"]


@pytest.mark.parametrize("discrepancy", [False, True])
def test_a_numpy_model_needs_a_surrogate(discrepancy):
    model = koh.Model(numpy_fall, parameters={"g": koh.Uniform(7, 12)}, outputs=["t"])
    stated = model, DATA / "gravity" / "experiments.csv"
    calibration = koh.Calibration(*stated, discrepancy=discrepancy)
    for attempt in (calibration.pyro_model, lambda: calibration.run("nuts", progress=False)):
        with pytest.raises(koh.InputError, match="'auto', 'emcee' or 'vbmc'"):
            attempt()
    assert "g" in koh.Calibration(*stated, discrepancy=discrepancy, simulations=8).pyro_model()()


def test_divergences_are_reported():
    model = koh.Model(lambda x, a: x * a + 0 * a**0.5, parameters={"a": koh.Normal(0, 1)})
    calibration = koh.Calibration(model, {"x": [1.0], "y": [0.0]}, noise=1.0)
    with torch.no_grad():
        result = calibration.run(BRIEF, seed=0, progress=False)
    assert result.samples["a"].min() > 0
    assert result.diagnostics["divergences"] > 0 and "diverged" in result.warnings[0] and not result.converged


def test_rare_divergences_only_warn():
    state = NUTSState(np.zeros((4, 1)), np.ones((4, 1, 1)), Chains(10_000), [1.0] * 4, divergences=1)
    state.chains.add(np.zeros((4, 500, 1)), np.zeros((4, 500)))
    assert state.draws().warnings and not state.draws().problems


@pytest.mark.parametrize(
    "settings", [{"chains": 1}, {"warm_up": None}, {"target_acceptance": 1}, {"max_tree_depth": 0}, {"max_draws": 2.5}]
)
def test_bad_settings(settings):
    with pytest.raises(koh.InputError, match=next(iter(settings))):
        koh.NUTS(**settings)
