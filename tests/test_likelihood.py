"""The likelihood against the reference values and the dense calculation."""

import itertools
import math
import random

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from dense import PROFILES
from problems import CASES, REFERENCE, reference_case
from scipy import optimize, stats
from torch.autograd import forward_ad
from twins import ALL_FIXED, SPECIAL, SURROGATE_ONLY, members, twins

import torchkoh as koh
from torchkoh.gp.algebra import factorise
from torchkoh.parameters.space import ParameterSpace

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
NOISES = [None, 0.3, koh.Gamma(2, 8), "s", {"u": koh.HalfNormal(1)}]


def assert_equals_dense(pair, count=2):
    draws = pair.draws(count)
    expected = [pair.dense.log_likelihood(member) for member in members(draws)]
    np.testing.assert_allclose(pair.calibration.log_likelihood(draws), expected, rtol=1e-7, atol=1e-6)


def tracked(draws):
    return {name: torch.tensor(value, dtype=torch.float64, requires_grad=True) for name, value in draws.items()}


def with_gradients(function, draws):
    values = tracked(draws)
    density = function(values)
    return density.detach(), dict(zip(values, torch.autograd.grad(density.sum(), list(values.values())), strict=True))


@pytest.mark.parametrize("case", CASES)
def test_reference_values(case):
    for point in REFERENCE[case]["log_likelihood"]:
        value = reference_case(case, point["kernel"]).log_likelihood(point["at"])
        assert value.item() == pytest.approx(point["value"], abs=1e-6, rel=0)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {"layout": "replicates apart gaps", "sharing": "shared"}) for kind in "ABCD"),
        *(("D", {"kernel": kernel, "outputs": ["u"]}) for kernel in [*PROFILES, "scaled", "sum"]),
        ("D", {"nugget": "learned", "ard": False}),
        ("D", {"fit": "modular", "outputs": ["u"], "layout": "random"}),
        ("C", {"discrepancy": ALL_FIXED["discrepancy"]}),
    ],
    ids=str,
)
def test_gradients(kind, options):
    pair = twins(kind, **options)
    values = tracked(pair.draws(2))

    def density(factors):
        """Steps are relative, because a nugget is as small as an absolute one."""
        return pair.calibration.log_posterior({name: values[name] * factors[i] for i, name in enumerate(values)})

    ones = torch.ones((len(values), 2), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(density, ones, eps=1e-5, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("outputs", ["u", "uv"])
@pytest.mark.parametrize(
    ("kind", "sharing", "ard"),
    [("A", "shared", True), *itertools.product("BCD", ["shared", "independent"], [True, False])],
)
def test_equals_dense(kind, sharing, ard, outputs, standardize):
    for noise, kernel in zip(NOISES, PROFILES, strict=True):
        options = {"sharing": sharing, "ard": ard, "standardize": standardize, "noise": noise, "kernel": kernel}
        assert_equals_dense(twins(kind, outputs=outputs, **options))


@pytest.mark.parametrize("kind", "ABCD")
@pytest.mark.parametrize("name", SPECIAL)
def test_special_problems_equal_dense(kind, name):
    assert_equals_dense(twins(kind, **SPECIAL[name]))


@pytest.mark.parametrize(("name", "kind"), list(zip(SURROGATE_ONLY, itertools.cycle("DB"))))
def test_nuggets_and_modular_fits_equal_dense(kind, name):
    assert_equals_dense(twins(kind, **SURROGATE_ONLY[name]))


@pytest.mark.parametrize("kind", "ABCD")
def test_nothing_inferred(kind):
    pair = twins(kind, parameters={"a": 1.0, "b": 2.5}, noise=0.3, **ALL_FIXED)
    assert pair.calibration.names == []
    assert pair.calibration.log_likelihood({}).item() == pytest.approx(pair.dense.log_likelihood({}))


def test_modular_fit_is_the_mode_of_the_logarithms_given_the_runs():
    priors = {"length_x": koh.LogNormal(0, 1), "length_theta": koh.LogNormal(1, 1), "sd": koh.LogNormal(1, 1)}
    options = {"inputs": ["x"], "outputs": ["u"], "ard": False, "layout": "random", "runs": 25}
    dense = twins("B", fit="modular", surrogate={**priors, "nugget": koh.LogNormal(-4, 1)}, **options).dense
    names, centres = [f"surrogate.{name}" for name in [*priors, "nugget"]], np.array([0.0, 1, 1, -4])

    def loss(logarithms):
        values = {"a": 1.0, "b": 3.0, "noise.sd": 1.0, **dict(zip(names, np.exp(logarithms), strict=True))}
        return -dense.log_runs(values) - stats.norm.logpdf(logarithms, centres).sum()

    # There are two modes, and the one nearer to the priors' centres is the lower.
    best = min(
        (optimize.minimize(loss, centres - shift, tol=1e-4) for shift in (0, [1, 1, 1, 0])), key=lambda own: own.fun
    ).x
    np.testing.assert_allclose(np.log([dense.fixed[name] for name in names]), best, atol=0.02)


def test_modular_fits_of_independent_outputs_do_not_interact():
    both, alone = (twins("B", fit="modular", outputs=outputs).dense.fixed for outputs in ("uv", "u"))
    assert both["surrogate.sd[u]"] == pytest.approx(alone["surrogate.sd"], rel=0.02)
    assert both["surrogate.length_x[u,z]"] == pytest.approx(alone["surrogate.length_x[z]"], rel=0.02)


@pytest.mark.parametrize(
    "settings", [{}, {"ard": False, "outputs": "shared"}, {"fit": "modular", "outputs": "shared"}], ids=str
)
def test_units_change_the_default_posterior_by_a_constant(settings):
    dense, units = twins("D", layout="random apart").dense, {"x": 1e-6, "z": 1e6, "a": 1e6, "u": 1e-6, "v": 1e6}
    densities = []
    for unit in (dict.fromkeys(units, 1.0), units):
        parameters = {"a": koh.Uniform(0, 2 * unit["a"]), "b": koh.Normal(3, 0.5)}
        measured, runs = (
            table.assign(**{name: table[name] * unit[name] for name in unit if name in table})
            for table in (dense.experiments, dense.runs)
        )
        posterior = koh.Calibration(
            koh.Model(parameters=parameters, inputs=dense.inputs, outputs=dense.outputs),
            measured,
            simulations=runs,
            surrogate=koh.Surrogate(**{"fit": "joint", **settings}),
            discrepancy=koh.Discrepancy(**{key: value for key, value in settings.items() if key != "fit"}),
        )._posterior
        points = torch.from_numpy(np.random.default_rng(0).normal(0, 0.5, (4, len(posterior.space))))
        values, log_prior = posterior.space.constrain(points)
        densities.append((log_prior + posterior.log_likelihood(values)).diff())
    np.testing.assert_allclose(*densities, atol=1e-5)


@pytest.mark.parametrize("kind", "ABCD")
def test_batches_equal_singles_and_broadcast(kind):
    pair = twins(kind, layout="replicates apart")
    density, draws = pair.calibration.log_likelihood, pair.draws(6)
    singles = [density(member) for member in members(draws)]
    assert singles[0].shape == ()
    np.testing.assert_allclose(density(draws), singles, rtol=1e-9)
    first = members(draws)[0]
    grid = density({**first, "a": draws["a"][:, None], "b": draws["b"][:2].tolist()})
    assert grid.shape == (6, 2)
    assert grid[4, 1].item() == pytest.approx(density({**first, "a": draws["a"][4], "b": draws["b"][1]}).item())
    assert density({**first, "a": []}).shape == (0,)
    posterior = pair.calibration._posterior
    posterior.workload = type(posterior.workload)(4, 1.0)
    np.testing.assert_allclose(density(draws), singles, rtol=1e-9)


@pytest.mark.parametrize(("kind", "size"), [("C", {"rows": 850}), ("B", {"runs": 850, "nugget": 1e-4})])
def test_exact_and_repeatable_above_800_rows(kind, size):
    pair = twins(kind, outputs=["u"], **size)
    assert_equals_dense(pair, 1)
    assert torch.equal(*(pair.calibration.log_likelihood(pair.draws(1)) for _ in range(2)))


def assert_rejects_the_middle_alone(calibration, draws):
    """Three members, where the names that are not batches are shared by all of them."""
    others = {name: np.asarray(value)[::2] if np.ndim(value) else value for name, value in draws.items()}
    for function in (calibration.log_likelihood, calibration.log_posterior):
        (density, slopes), (expected, expected_slopes) = (with_gradients(function, part) for part in (draws, others))
        assert density[1] == -math.inf and expected.isfinite().all()
        np.testing.assert_allclose(density[::2], expected, rtol=1e-9)
        for name, slope in slopes.items():
            np.testing.assert_allclose(slope[::2] if slope.ndim else slope, expected_slopes[name], rtol=1e-6)
            assert not slope.ndim or slope[1] == 0


@pytest.mark.parametrize("discrepancy", [False, True, koh.Discrepancy(priors={"length": 1.0, "sd": 1.0})])
def test_a_nan_from_the_model_rejects_one_member(discrepancy):
    model = koh.Model(lambda x, a, b: (a * x) ** 0.5 * b, parameters={"a": koh.Normal(2, 1), "b": koh.Normal(1, 1)})
    calibration = koh.Calibration(model, {"x": [1, 2, 3], "y": [1, 2, 2]}, discrepancy=discrepancy, noise=0.2)
    assert_rejects_the_middle_alone(calibration, {**dict.fromkeys(calibration.names, 0.8), "a": [1.0, -1.0, 2.0]})


@pytest.mark.parametrize(
    ("kind", "kernel", "broken"),
    [
        ("B", "sqexp", {"surrogate.length_x": 1e12, "surrogate.length_theta": 1e12}),
        ("C", "sqexp", {"discrepancy.length": 1e12, "discrepancy.sd": 1e6, "noise.sd": 1e-30}),
        ("D", "scaled", {"surrogate.length_x": math.nan}),
        ("D", "matern52", {"a": math.nan}),
    ],
)
def test_a_failed_factorisation_rejects_one_member(kind, kernel, broken):
    pair = twins(kind, outputs=["u"], ard=False, kernel=kernel, nugget=0.0)
    first = members(pair.draws(1))[0]
    batches = {name: [first[name], value, 1.1 * first[name]] for name, value in broken.items()}
    assert_rejects_the_middle_alone(pair.calibration, {**first, **batches})


def test_negative_sds_and_lengths_are_rejected():
    pair = twins("D", outputs=["u"], nugget="learned")
    first = members(pair.draws(1))[0]
    for name in pair.calibration.names[2:]:
        assert_rejects_the_middle_alone(pair.calibration, {**first, name: first[name] * np.array([1, -1, 1.1])})


PRIORS = [
    (koh.Uniform(7, 12), stats.uniform(7, 5)),
    (koh.Normal(1e6, 1e-3), stats.norm(1e6, 1e-3)),
    (koh.TruncatedNormal(1, 2, 0, 3), stats.truncnorm(-0.5, 1, 1, 2)),
    (koh.TruncatedNormal(1, 2, -math.inf, 3), stats.truncnorm(-math.inf, 1, 1, 2)),
    (koh.TruncatedNormal(1, 2, 4, math.inf), stats.truncnorm(1.5, math.inf, 1, 2)),
    (koh.LogNormal(-20, 2), stats.lognorm(2, scale=math.exp(-20))),
    (koh.LogUniform(1e-9, 10), stats.loguniform(1e-9, 10)),
    (koh.Gamma(0.5, 3), stats.gamma(0.5, scale=1 / 3)),
    (koh.InverseGamma(2, 3), stats.invgamma(2, scale=3)),
    (koh.Beta(0.5, 2), stats.beta(0.5, 2)),
    (koh.HalfNormal(2), stats.halfnorm(scale=2)),
    (koh.Cauchy(1, 2), stats.cauchy(1, 2)),
    (koh.HalfCauchy(2), stats.halfcauchy(scale=2)),
    (koh.Weibull(2, 3), stats.weibull_min(3, scale=2)),
    (torch.distributions.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
    (torch.distributions.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
    (stats.logistic(1, 2), stats.logistic(1, 2)),
    (stats.triang(0.3, 1, 2), stats.triang(0.3, 1, 2)),
]


@pytest.fixture(scope="module")
def every_prior():
    parameters = {f"p{index}": prior for index, (prior, _) in enumerate(PRIORS)}
    model = koh.Model(lambda x, **values: x * values["p0"], parameters=parameters)
    return koh.Calibration(model, {"x": [1, 2], "y": [9, 19]}, noise=1.0)


def test_log_posterior_adds_the_priors(every_prior):
    known = dict(zip(every_prior.names, (frozen for _, frozen in PRIORS), strict=True))
    values = {name: frozen.ppf([0.01, 0.4, 0.97]) for name, frozen in known.items()}
    expected = sum(frozen.logpdf(values[name]) for name, frozen in known.items())
    np.testing.assert_allclose(every_prior.log_posterior(values) - every_prior.log_likelihood(values), expected)
    for name, frozen in known.items():
        low, high = frozen.support()
        assert (every_prior.log_posterior({**values, name: [low - 0.1, high + 0.1, math.nan]}) == -math.inf).all()


@pytest.mark.parametrize("index", range(len(PRIORS)))
def test_the_change_of_variables_keeps_the_prior(every_prior, index):
    space, frozen = ParameterSpace(stored={"p": every_prior.priors[f"p{index}"]}).close(), PRIORS[index][1]
    points = torch.linspace(-40, 40, 16001, dtype=torch.float64)[:, None]
    values, log_density = space.constrain(points)
    mass = log_density.exp().numpy() * 0.005
    assert mass.sum() == pytest.approx(1, abs=1e-4)
    assert (mass * frozen.cdf(values[:, 0]) ** 2).sum() == pytest.approx(1 / 3, abs=1e-4)
    middle = points[:, 0].abs() < 3
    np.testing.assert_allclose(space.unconstrain(values[middle]), points[middle], atol=1e-6)


def test_a_space_keeps_its_columns_apart(every_prior):
    points = torch.from_numpy(np.random.default_rng(0).normal(size=(3, len(PRIORS))))
    values, log_density = ParameterSpace(stored=every_prior.priors).close().constrain(points)
    each = [
        ParameterSpace(stored={"p": prior}).close().constrain(points[:, [i]])
        for i, prior in enumerate(every_prior.priors.values())
    ]
    np.testing.assert_allclose(values, torch.cat([value for value, _ in each], 1))
    np.testing.assert_allclose(log_density, sum(density for _, density in each))


@pytest.mark.parametrize("kind", "ABCD")
@pytest.mark.parametrize("name", ["everything", "some-fixed", "scaled", "no-inputs"])
def test_no_tensor_takes_the_default_device_or_dtype(kind, name):
    assert torch.get_default_dtype() == torch.float32
    pair = twins(kind, **SPECIAL[name])
    values = tracked(pair.draws(2))
    with torch.device("meta"):
        density = pair.calibration.log_posterior(values)
        density.sum().backward()
    assert density.dtype == torch.float64 and density.device.type == "cpu"
    torch.set_default_dtype(torch.float64)
    try:
        expected = twins(kind, **SPECIAL[name]).calibration.log_posterior(pair.draws(2))
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_allclose(density.detach(), expected, rtol=1e-11)


def test_no_global_state_changes():
    def state():
        legacy = np.random.get_state()  # noqa: NPY002
        return (
            (torch.get_rng_state().tolist(), legacy[1].tolist(), legacy[2], random.getstate(), np.geterr()),
            (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()),
            (torch.distributions.Distribution._validate_args, gpytorch.settings.max_cholesky_size.value()),
        )

    kernel = gpytorch.kernels.RBFKernel()
    table, before = pd.DataFrame({"x": [1.0, 2, 3], "y": [1.0, 2, 2]}), state()
    model, untouched = koh.Model(lambda x, a: a * x, parameters={"a": koh.Uniform(0, 2)}), table.copy()
    surrogate = koh.Surrogate(fit="modular")
    calibration = koh.Calibration(model, table, simulations=8, surrogate=surrogate, discrepancy=koh.Discrepancy(kernel))
    assert calibration.log_posterior(dict.fromkeys(calibration.names, 0.7)).isfinite()
    assert state() == before and table.equals(untouched)
    assert kernel.raw_lengthscale.dtype == torch.float32 and kernel.raw_lengthscale.requires_grad
    assert not kernel.raw_lengthscale.any()


@pytest.mark.parametrize(("overwrite", "gradient"), list(itertools.product([False, True], repeat=2)))
def test_a_covariance_is_overwritten_only_when_that_is_allowed_and_safe(overwrite, gradient):
    roots = np.random.default_rng(0).normal(size=(3, 2, 7, 9))
    matrices = roots @ roots.swapaxes(-1, -2)
    matrices[1, 0, 4, 4] = -1
    sound = np.linalg.eigvalsh(matrices)[..., 0] > 0
    covariance = torch.tensor(matrices, requires_grad=gradient)
    factor, half_log_determinant = (part.detach().numpy() for part in factorise(covariance, overwrite=overwrite))
    np.testing.assert_allclose(factor[sound], np.linalg.cholesky(matrices[sound]), atol=1e-12)
    np.testing.assert_allclose(half_log_determinant, np.where(sound, np.linalg.slogdet(matrices)[1] / 2, np.nan))
    assert np.array_equal(covariance.detach().numpy(), matrices) == (gradient or not overwrite)


def test_an_overwriting_factorisation_can_be_mapped_and_differentiated_forwards():
    def half_log_determinant(variance):
        return factorise(variance * torch.eye(4, dtype=torch.float64), overwrite=True)[1]

    variances = torch.tensor([0.5, 4.0], dtype=torch.float64)
    torch.testing.assert_close(torch.func.vmap(half_log_determinant)(variances), 2 * variances.log())
    torch.testing.assert_close(torch.func.jacfwd(half_log_determinant)(variances[0]), 2 / variances[0])
    with forward_ad.dual_level():
        dual = half_log_determinant(forward_ad.make_dual(variances[1], torch.ones_like(variances[1])))
        torch.testing.assert_close(forward_ad.unpack_dual(dual).tangent, 2 / variances[1])
