"""What a calibration accepts, refuses and warns of, all before any sampling."""

import numpy as np
import pandas as pd
import pytest
from gpytorch import constraints, kernels
from twins import twins

import torchkoh as koh

pytestmark = pytest.mark.filterwarnings("error::torchkoh.CalibrationWarning")
PARAMETERS = {"a": koh.Uniform(0, 2)}
LINE = koh.Model(lambda x, a: a * x, parameters=PARAMETERS)
MEASURED = pd.DataFrame({"x": [1.0, 2, 3], "y": [1.1, 1.9, 3.2]})
RUNS = pd.DataFrame([(x, a, a * x) for x in (1.0, 2, 3) for a in (0.0, 1, 2)], columns=["x", "a", "y"])


def calibration(model=LINE, experiments=MEASURED, **options):
    return koh.Calibration(model, experiments, **options)


def height(stated):
    return stated.log_likelihood(dict.fromkeys(stated.names, 0.8)).item()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": lambda x, a: a * x}, "must be a torchkoh.Model"),
        ({"model": koh.Model(parameters=PARAMETERS)}, "needs its runs"),
        ({"model": koh.Model(parameters=PARAMETERS, inputs=["x"]), "simulations": 9}, "cannot be run"),
        ({"model": koh.Model(lambda x, a: (a * x)[..., :2], parameters=PARAMETERS)}, "shape"),
        ({"experiments": MEASURED[["x"]]}, "no column 'y'"),
        ({"experiments": MEASURED.assign(x=[1, np.nan, 3])}, "row 2: 'x' is empty"),
        ({"experiments": MEASURED.assign(y=[1, 2, np.inf])}, "row 3: 'y' is infinite"),
        ({"experiments": MEASURED.assign(y=np.nan)}, "at least one measurement"),
        ({"experiments": MEASURED[:0]}, "no rows"),
        ({"experiments": np.ones((3, 3))}, "3 column.s. and no header"),
        ({"noise": 0}, "noise.*zero"),
        ({"noise": -1.0}, "noise.*zero"),
        ({"noise": np.nan}, "noise"),
        ({"noise": True}, "noise"),
        ({"noise": [0.1, 0.2, 0.3]}, "noise"),
        ({"noise": koh.Normal(1, 1)}, "noise"),
        ({"noise": {"z": 1}}, "noise is given for 'z'"),
        ({"noise": "s"}, "no column 's'"),
        ({"noise": "x"}, "an input or an output"),
        ({"noise": "s", "experiments": MEASURED.assign(s=[1, 0, 1])}, "row 2: the sd 's' is 0"),
        ({"standardize": "yes"}, "standardize"),
        ({"device": "gpu"}, "device"),
        ({"discrepancy": {"kernel": "expo"}}, r"Discrepancy\(\*\*settings\)"),
        ({"surrogate": koh.Discrepancy()}, "surrogate must be"),
        ({"surrogate": False, "simulations": RUNS}, "only used by a surrogate"),
        ({"simulations": 2}, "at least 3"),
        ({"simulations": 10.5}, "whole number"),
        ({"simulations": RUNS[:2]}, "at least 3"),
        ({"simulations": RUNS[["x", "y"]]}, "no column 'a'"),
        ({"simulations": RUNS.assign(a=1)}, "'a' is 1 in every run"),
        ({"discrepancy": koh.Discrepancy(priors={"lenght": 1})}, "Did you mean 'length'"),
        ({"simulations": RUNS, "surrogate": koh.Surrogate(priors={"length_x[q]": 1})}, "no hyperparameter"),
        ({"discrepancy": koh.Discrepancy(kernels.RBFKernel(ard_num_dims=3))}, "cannot be applied"),
        (
            {
                "simulations": RUNS,
                "surrogate": koh.Surrogate(nugget=0, priors={"length_x": 1e12, "length_theta": 1e12, "sd": 1}),
            },
            "cannot be factorised",
        ),
    ],
)
def test_bad_calibrations(options, cause):
    with pytest.raises(koh.InputError, match=cause):
        calibration(**options)


@pytest.mark.parametrize("settings", [koh.Surrogate, koh.Discrepancy])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kernel": "matern"}, "kernel.*Did you mean"),
        ({"kernel": kernels.RBFKernel}, "kernel"),
        ({"ard": 1}, "ard"),
        ({"outputs": "separate"}, "outputs"),
        ({"priors": [1]}, "priors must map"),
        ({"priors": {"sd": -1}}, "'sd'"),
        ({"priors": {"sd": koh.Normal(1, 1)}}, "'sd'"),
    ],
)
def test_bad_settings(settings, options, cause):
    with pytest.raises(koh.InputError, match=cause):
        settings(**options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fit": "both"}, "fit"),
        ({"nugget": -1e-6}, "nugget"),
        ({"nugget": "learn"}, "Did you mean 'learned'"),
        ({"kernel": kernels.ScaleKernel(kernels.RBFKernel(active_dims=[0]))}, "active_dims"),
    ],
)
def test_bad_surrogates(options, cause):
    with pytest.raises(koh.InputError, match=cause):
        koh.Surrogate(**options)


@pytest.mark.parametrize("method", ["log_likelihood", "log_posterior"])
@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ([1, 1], "must be a mapping"),
        ({"a": 1}, "No value is given for 'noise.sd'"),
        ({"a": 1, "noise_sd": 1}, "Did you mean 'noise.sd'"),
        ({"a": [1, 2], "noise.sd": [1, 2, 3]}, "one shape"),
        ({"a": "one", "noise.sd": 1}, "must be numbers"),
    ],
)
def test_bad_values(method, values, cause):
    with pytest.raises(koh.InputError, match=cause):
        getattr(calibration(), method)(values)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"experiments": MEASURED.assign(x=[1, 2, 30])}, "1 of 3 measurements have 'x' outside"),
        ({"model": koh.Model(parameters={"a": koh.Uniform(0, 10)})}, "77% of the prior of 'a' lies outside"),
        ({"model": koh.Model(parameters={"a": 5})}, "'a' lies outside"),
        ({"simulations": RUNS.assign(y=RUNS["y"].mask(RUNS.index == 4))}, "1 of 9 runs lack an output"),
        ({"simulations": pd.concat([RUNS, RUNS[:1].assign(y=0.5)])}, "differ in 'y'.*learned"),
        (
            {
                "model": koh.Model(parameters=PARAMETERS, outputs=["y", "w"]),
                "experiments": MEASURED.assign(w=np.nan),
                "simulations": RUNS.assign(w=-RUNS["y"]),
            },
            "'w' was never measured",
        ),
        (
            {
                "model": koh.Model(lambda x, a, c=1: a * x * c, parameters=PARAMETERS),
                "experiments": MEASURED.assign(c=2),
            },
            "default value is used",
        ),
    ],
)
def test_warnings(options, cause):
    with pytest.warns(koh.CalibrationWarning, match=cause) as caught:
        calibration(**{"simulations": RUNS, **options})
    assert [warning.filename for warning in caught] == [__file__]


def test_repeated_runs_that_agree_or_have_a_nugget_give_no_warning():
    assert np.isfinite(height(calibration(simulations=pd.concat([RUNS, RUNS[:1]]))))
    random = pd.concat([RUNS, RUNS[:1].assign(y=0.5)])
    assert "surrogate.nugget" in calibration(simulations=random, surrogate=koh.Surrogate(nugget="learned")).names


@pytest.mark.parametrize(
    ("kind", "options", "names"),
    [
        ("A", {}, "noise.sd[u] noise.sd[v]"),
        ("A", {"noise": koh.Gamma(2, 2)}, "noise.sd"),
        ("A", {"noise": {"u": "s"}}, "noise.sd[v]"),
        ("B", {"fit": "modular", "outputs": ["u"]}, "noise.sd"),
        (
            "B",
            {"inputs": ["x"], "outputs": ["u"], "noise": 1.0},
            "surrogate.length_x surrogate.length_theta[a] surrogate.length_theta[b] surrogate.sd",
        ),
        (
            "C",
            {"noise": 1.0, "discrepancy": {"length[z]": 1.0}},
            "discrepancy.length[u,x] discrepancy.length[v,x] discrepancy.sd[u] discrepancy.sd[v]",
        ),
        ("C", {"inputs": [], "outputs": ["u"]}, "discrepancy.sd noise.sd"),
        (
            "D",
            {"ard": False, "sharing": "shared", "noise": 1.0},
            "surrogate.length_x surrogate.length_theta surrogate.sd discrepancy.length discrepancy.sd",
        ),
    ],
)
def test_inferred_names(kind, options, names):
    stated = twins(kind, **options).calibration
    assert (stated.type, stated.names) == (kind, ["a", "b", *names.split()])
    assert list(stated.priors) == stated.names


def test_the_fit_is_chosen_by_size():
    assert twins("B", fit="auto", outputs=["u"]).calibration.surrogate_fit == "joint"
    assert twins("B", fit="auto", outputs=["u"], runs=120, layout="random").calibration.surrogate_fit == "modular"
    assert calibration().surrogate_fit is None


def test_runs_need_no_function_and_tables_no_header():
    expected = height(calibration(simulations=RUNS))
    by_runs = calibration(koh.Model(parameters=PARAMETERS), simulations=RUNS[["y", "a", "x"]])
    assert by_runs.model.inputs == ("x",) and height(by_runs) == expected
    for model in (LINE, koh.Model(parameters=PARAMETERS, inputs=["x"])):
        assert height(calibration(model, MEASURED.to_numpy(), simulations=RUNS.to_numpy())) == expected
    with_sds = MEASURED.assign(s=0.5).to_numpy()
    assert height(calibration(experiments=with_sds, noise="s")) == pytest.approx(height(calibration(noise=0.5)))


def test_a_constrained_kernel_keeps_its_length():
    bounded = kernels.RBFKernel(lengthscale_constraint=constraints.Interval(2, 4))
    user = calibration(discrepancy=koh.Discrepancy(bounded, priors={"length": 1}))
    named = calibration(discrepancy=koh.Discrepancy("sqexp", priors={"length": 3}))
    assert height(user) == pytest.approx(height(named))


@pytest.fixture
def expensive():
    calls = []

    def function(x, a):
        calls.append((np.asarray(x).item(), np.asarray(a).item()))
        return a * x

    return koh.Model(function, parameters=PARAMETERS), calls


def test_a_function_under_a_surrogate_is_called_once_for_each_run(expensive):
    model, calls = expensive
    assert np.isfinite(height(calibration(model, simulations=RUNS))) and not calls
    assert np.isfinite(height(calibration(model, simulations=12, discrepancy=True)))
    assert len(calls) == len(set(calls)) == 12


@pytest.mark.parametrize(
    "options",
    [
        {"surrogate": koh.Surrogate(priors={"length": 1})},
        {"surrogate": koh.Surrogate(kernels.RBFKernel(ard_num_dims=3))},
        {"discrepancy": koh.Discrepancy(priors={"length_x": 1})},
        {"noise": "s"},
    ],
)
def test_a_mistake_costs_no_runs(expensive, options):
    model, calls = expensive
    with pytest.raises(koh.InputError):
        calibration(model, simulations=12, **options)
    assert not calls
