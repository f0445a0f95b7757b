"""Models whose rows depend on earlier rows."""

import numpy as np
import pandas as pd
import pytest
from experiments import line, run

import torchkoh as koh
from torchkoh.posterior.prediction import Predictor
from torchkoh.posterior.requests import read_request

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
STRAIN, INFLOW = np.r_[0:31, 29:15:-1] / 10, np.sin(np.linspace(0, 3, 40)) ** 2


def spring(strain, E, limit):
    stresses = [0.0]
    for step in np.diff(np.atleast_1d(strain), prepend=0):
        stresses.append(min(max(stresses[-1] + float(E) * step, -float(limit)), float(limit)))
    return np.array(stresses[1:])


def tank(inflow, gain):
    levels = [0.0]
    for own in np.atleast_1d(np.asarray(inflow)):
        levels.append(0.3 * levels[-1] + float(gain) * own)
    return np.array(levels[1:])


def springs(function=spring, **options):
    return koh.Model(
        function, parameters={"E": koh.Uniform(50, 200), "limit": koh.Uniform(50, 200)}, workers=1, **options
    )


def noisy(values, sd, seed=0):
    return values + np.random.default_rng(seed).normal(0, sd, len(values))


LOOP = {"strain": STRAIN, "y": noisy(spring(STRAIN, 100, 120), 2)}


@pytest.mark.parametrize("surrogate", [None, koh.Surrogate(outputs="basis"), koh.Surrogate(fit="joint")], ids=repr)
def test_memory_is_found_with_one_more_call_and_run_whole(surrogate):
    seen = []

    def counted(strain, E, limit):
        seen.append(np.array(strain))
        return spring(strain, E, limit)

    calibration = koh.Calibration(springs(counted), LOOP, simulations=60, surrogate=surrogate)
    assert calibration.model.history and len(seen) == 61 and all(np.array_equal(own, STRAIN) for own in seen[1:])
    if surrogate is None:
        result = run(calibration, ess=400)
        table, exact = result.summary()[:2], run(koh.Calibration(springs(), LOOP), ess=400).summary()[:2]
        assert ((table["mean"] - exact["mean"]).abs() < 0.5 * exact["sd"]).all() and (
            table["sd"] < 1.5 * exact["sd"]
        ).all()
        again = koh.Calibration(koh.Model(parameters=calibration.model.parameters), LOOP, simulations=result.runs)
        values = {"E": 100, "limit": 120, "noise.sd": 2}
        assert again.model.history and again.log_likelihood(values) == calibration.log_likelihood(values)
        pd.testing.assert_frame_equal(result.predict({"strain": STRAIN[:35]}), result.predict()[:35])
        with pytest.raises(koh.InputError, match="only the histories along which it was run"):
            result.predict({"strain": STRAIN[5:]})


@pytest.mark.parametrize("biased", [False, pytest.param(True, marks=[pytest.mark.slow, pytest.mark.ci])])
def test_a_driven_model_gives_the_truth_under_a_surrogate(biased):
    model = koh.Model(tank, parameters={"gain": koh.Uniform(0.5, 5)}, workers=1)
    inflows = [INFLOW, INFLOW[:10], 1 - INFLOW[:20]]
    # Noise that repeats in every group would be a bias.
    data = [{"inflow": own, "y": noisy(tank(own, 2), 0.1, seed)} for seed, own in enumerate(inflows)]
    result = run(koh.Calibration(model, data, simulations=30, discrepancy=biased), ess=400)
    assert abs(result.samples["gain"].mean() - 2) < 3 * result.samples["gain"].std() and result.verdict().trustworthy
    assert len(result.runs) == 30 * 60 and set(result.runs["history"]) == {0, 1}


def test_a_discrepancy_keeps_the_branches_apart():
    offset = np.where(np.arange(len(STRAIN)) > 30, 3 * (3 - STRAIN), 0)
    model = koh.Model(spring, parameters={"E": 100.0, "limit": 120.0}, workers=1)
    result = run(
        koh.Calibration(
            model, {"strain": STRAIN, "y": noisy(spring(STRAIN, 100, 120) + offset, 0.1)}, noise=0.1, discrepancy=True
        ),
        ess=400,
    )
    assert np.abs(result.predict(component="discrepancy")["mean"] - offset).max() < 0.3


def test_single_runs_of_a_model_with_memory_are_refused():
    runs = koh.design(springs(history=False), LOOP, 20)
    runs["y"] = [spring([own.strain], own.E, own.limit)[0] for own in runs.itertuples()]
    with pytest.raises(koh.InputError, match=r"has memory.*each is a single row"):
        koh.Calibration(springs(history=True), LOOP, simulations=runs)


def test_a_random_or_a_plain_function_has_no_memory():
    generator, priors = np.random.default_rng(0), {"a": koh.Uniform(0, 1), "b": koh.Uniform(0, 1)}
    for function in (line, lambda x, a, b: line(x, a, b) + generator.normal(0, 0.1, np.shape(x))):
        calibration = koh.Calibration(
            koh.Model(function, parameters=priors), {"x": STRAIN, "y": STRAIN}, simulations=20
        )
        assert calibration.model.history is False and len(calibration._posterior.problem.runs.inputs) == 20


def test_each_new_value_of_an_input_that_tells_the_groups_apart_starts_a_history():
    def stored(x, rate, gain):
        return float(gain) * np.cumsum(x * rate)

    def table(*rates):
        return pd.DataFrame({"x": [1.0, 2.0, 1.0] * len(rates), "rate": np.repeat(rates, 3)})

    data = table(1.0, 2.0).assign(y=[1, 3, 4, 2, 6, 8])
    model = koh.Model(stored, parameters={"gain": 1.0}, history=True, workers=1)
    found = koh.Calibration(model, data, group="rate").prior_predict(table(3.0, 1.0, 4.0), draws=4)
    np.testing.assert_allclose(found["mean"], [3, 9, 12, 1, 3, 4, 4, 12, 16])
    varying = koh.Model(stored, parameters={"gain": koh.PerGroup(koh.Uniform(0, 2))}, history=True, workers=1)
    with pytest.raises(koh.InputError, match="one of them at a time"):
        koh.Calibration(varying, data, group="rate").prior_predict(table(3.0, 4.0), draws=4)


def test_settings_that_an_ode_would_take_for_a_forcing_get_a_warning():
    model = koh.Model(koh.ODE(lambda y, k, heat: {"y": -k * heat * y}, initial={"y": 1.0}), parameters={"k": 1.0})
    data = pd.DataFrame({"t": [1.0, 2.0] * 2, "heat": [1, 1, 2, 2], "id": list("aabb"), "y": [0.4, 0.1, 0.1, 0.02]})
    posterior = koh.Calibration(model, data, group="id")._posterior

    def notes(**inputs):
        points = read_request(posterior.problem, {"t": [0.5, 1.5]} | inputs, "process").points
        return Predictor(posterior, np.ones((2, 1)), points, "process").context_notes()

    assert "one setting at a time" in notes(heat=[1, 2])[0]
    assert not notes(heat=[1.5, 1.5]) and not notes(heat=[1, 2], id=["a", "b"])


def test_an_ode_has_memory_though_only_a_short_test_is_forced():
    model = koh.Model(koh.ODE(lambda y, k, heat: {"y": -k * heat * y}, initial={"y": 1.0}), parameters={"k": 1.0})
    data = pd.DataFrame({"t": [1.0, 2, 3, 1, 2], "heat": [1, 1, 1, 1, 2], "id": list("aaabb"), "y": np.arange(5) / 9})
    assert koh.Calibration(model, data, group="id").model.history
    assert koh.Calibration(model, data[:3], group="id").model.history is False
