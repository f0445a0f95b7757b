"""The figures: what they hold, and that awkward results still draw. Most fits are made of invented draws."""

from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text
from problems import DATA, GRAVITY, reference_case

import torchkoh as koh
from torchkoh.inference.diagnostics import diagnose
from torchkoh.inference.fit import Fit
from torchkoh.posterior.posterior import Posterior
from torchkoh.reporting import plots
from torchkoh.reporting.plots.priors import window_of
from torchkoh.reporting.plots.text import WholeNumbers, label

X = np.linspace(1, 2, 9)
CHAINS = ["trace", "autocorrelation", "r_hat"]


def invented(calibration, values=None, *, mode=True, **changes):
    posterior = calibration._posterior
    if values is None:
        levels = np.random.default_rng(0).uniform(0.3, 0.7, (len(calibration.names), 2, 40))
        priors = posterior.space.priors.values()
        values = np.stack([prior.quantile(level) for prior, level in zip(priors, levels, strict=True)], -1)
    fit = replace(Fit(posterior, values, None, diagnose(values), True, [], None, {}, {}, {}), **changes)
    if mode:
        fit.mode = values[0, 0]
    return fit


def line(function=lambda x, a: a * x, x=X, prior=None, **options):
    model = koh.Model(function, parameters={"a": prior or koh.Uniform(0, 2)})
    return koh.Calibration(model, {"x": x, "y": x + 0.1 * np.sin(40 * x)}, **options)


def words(figure):
    """All text, after checking that the figure draws."""
    figure.draw_without_rendering()
    return " ".join(text.get_text() for text in figure.findobj(Text)).replace("\n", " ")


def curve(figure, name):
    return next(line for line in figure.axes[0].lines if line.get_label() == name).get_data()


@pytest.fixture(scope="module")
def gravity():
    calibration = koh.Calibration(GRAVITY, DATA / "gravity" / "experiments.csv", discrepancy=True)
    return calibration.run(ess=400, seed=0, progress=False)


def test_every_figure_is_written_and_no_setting_changes(gravity, tmp_path):
    before = repr(matplotlib.rcParams)
    figures = plots.write(gravity._fit, tmp_path / "new")
    assert list(figures) == ["fit", "discrepancy", "errors", "corner", "priors", "correlations", *CHAINS]
    assert {path.name for path in (tmp_path / "new").iterdir()} == {f"{name}.png" for name in figures}
    assert set(plots.CAPTIONS) == {*figures, "vbmc"}
    assert figures["fit"]._repr_png_().startswith(b"\x89PNG")
    assert all(figure.canvas.manager is None for figure in figures.values())  # pyplot would have given one.
    assert before == repr(matplotlib.rcParams)


@pytest.mark.parametrize(
    ("figure", "name", "component"),
    [("fit", "model", "model"), ("fit", "model + discrepancy", "process"), ("discrepancy",) * 3],
)
def test_curves_are_the_predictions(gravity, figure, name, component):
    x, y = curve(plots.draw(gravity._fit, figure), name)
    expected = gravity.predict({"h": x}, component)
    assert (np.abs(y - expected["mean"]) < 0.2 * expected["sd"]).all()


def test_corner_marks_the_summary(gravity):
    figure, row = plots.draw(gravity._fit, "corner"), gravity.summary().loc["g"]
    window = window_of(gravity.samples["g"].ravel(), (7, 12))
    for name in ("MAP", "mean", "median"):
        assert curve(figure, name)[0][0] == pytest.approx(window.share(row[name.lower()]))


def test_bad_requests_are_explained(tmp_path, monkeypatch):
    fit = invented(line(noise=0.1))
    for name, message in [("cornre", "Did you mean 'corner'"), ("discrepancy", "no discrepancy"), ("vbmc", "not VBMC")]:
        with pytest.raises(koh.InputError, match=message):
            plots.draw(fit, name)
    with pytest.raises(koh.InputError, match="format"):
        plots.write(fit, tmp_path, "doc")
    monkeypatch.setattr(Posterior, "evaluable", False)
    assert list(plots.write(invented(line(noise=0.1), mode=False), None)) == ["corner", "priors", *CHAINS]


def test_vbmc_replaces_the_figures_of_chains():
    history = {
        "elbo": np.array([-1e6, -3, -2.1, -2]),
        "elbo_sd": np.array([1e3, 1, 0.1, 0.01]),
        "symmetrised_kl": np.array([np.inf, 2, 0, 0.01]),
        "reliability": np.array([np.inf, np.inf, 3, 0.5]),
    }
    fit = invented(line(), history=history)
    assert not set(CHAINS) & set(plots.available(fit))
    figure = plots.draw(fit, "vbmc")
    assert "ELBO" in words(figure)
    assert figure.axes[0].get_ylim()[0] > -100


def test_names_stay_as_typed_and_labels_are_used():
    outputs = ["<b>x</b>", "a_b%", "cost$", "$a$", "_x", "good", "broken"]
    labels = {"good": r"$\alpha$", "broken": r"$\frac{$"}
    model = koh.Model(lambda a: (a,) * 7, parameters={"a": koh.Normal(0, 1)}, outputs=outputs, labels=labels)
    expected = ["<b>x</b>", "a_b%", r"cost\$", r"\$a\$", "_x", r"$\alpha$", r"\$\frac{\$"]
    assert [label(model, name) for name in outputs] == expected
    fit = invented(koh.Calibration(model, {name: [0.1, 0.3] for name in outputs}))
    for name, pattern in [("fit", "{}"), ("corner", "noise.sd[{}]"), ("r_hat", "noise.sd[{}]")]:
        text = words(plots.draw(fit, name))
        assert all(pattern.format(shown) in text for shown in expected)


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_stuck_draws_are_drawn_and_marked(value):
    fit = invented(line(), np.full((2, 10, 2), value), mode=False, converged=False)
    for figure in plots.write(fit, None).values():
        assert "NOT CONVERGED" in words(figure)


def test_failed_predictions_are_counted():
    fit = invented(line(lambda x, a: a * (x - a) ** 0.5))
    assert all("are NaN" in words(plots.draw(fit, name)) for name in ("fit", "errors"))


def test_a_function_tied_to_its_inputs_is_drawn_at_them():
    fit = invented(line(lambda x, a: a * x.cumsum(-1)))
    np.testing.assert_array_equal(curve(plots.draw(fit, "fit"), "model")[0], X)


def test_many_measurements_are_subsampled():
    figure = plots.draw(invented(line(x=np.linspace(1, 2, 100_000))), "fit")
    assert len(curve(figure, "measured")[0]) == 2000
    assert "A random 2,000" in words(figure)


def test_many_outputs_and_unknowns_are_capped_with_a_note():
    outputs = [f"y{index}" for index in range(49)]
    model = koh.Model(lambda a: (a,) * 49, parameters={"a": koh.Cauchy(0, 1)}, outputs=outputs)
    fit = invented(koh.Calibration(model, {name: [0.1, 0.3] for name in outputs}))
    for name, note in [("fit", "12 of 49"), ("errors", "12 of 49"), ("corner", "20 of 50")]:
        assert note in words(plots.draw(fit, name))


def test_several_inputs_with_gaps_and_known_noise():
    model = koh.Model(lambda u, v, a: (a * u, a * v), parameters={"a": koh.Uniform(0, 2)}, outputs=["p", "q"])
    table = {"u": X, "v": np.cos(9 * X), "p": X**2, "q": np.r_[np.nan, X[1:]], "sd": X / 10}
    fit = invented(koh.Calibration(model, table, discrepancy=True, noise="sd"))
    assert [len(plots.draw(fit, name).axes) for name in ("fit", "discrepancy", "errors")] == [2, 4, 6]
    assert "surrogate + discrepancy" in words(plots.draw(invented(reference_case("traction-D")), "fit"))


def test_ticks_and_windows_suit_any_scale():
    assert WholeNumbers().format_ticks([-1e-9, 1e-25, 1e-9]) == ["−1e−9", "0", "1e−9"]
    assert len(set(WholeNumbers().format_ticks([1e9, 1e9 + 1, 1e9 + 2]))) == 3
    generator = np.random.default_rng(0)
    assert window_of(generator.standard_cauchy(10_000), (-np.inf, np.inf)).high < 50
    assert window_of(generator.lognormal(0, 3, 10_000), (0, np.inf)).logarithmic
