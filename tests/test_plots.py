"""The figures: what they hold, and that awkward results still draw. Most fits are made of invented draws."""

import matplotlib
import numpy as np
import pytest
import showcases
from matplotlib import dates
from matplotlib.text import Text
from problems import DATA, GRAVITY, reference_case
from showcases import invented

import torchkoh as koh
from torchkoh.posterior.posterior import Posterior
from torchkoh.reporting import plots
from torchkoh.reporting.plots.priors import window_of
from torchkoh.reporting.plots.text import WholeNumbers, label

X = np.linspace(1, 2, 9)
CHAINS = ["trace", "autocorrelation", "r_hat"]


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
    assert set(plots.CAPTIONS) == {*figures, "vbmc", "groups", "forest", "nyquist", "prior_predictive", "region"}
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
    assert [len(plots.draw(fit, name).axes) for name in ("fit", "discrepancy", "errors")] == [2 + 2, 4, 6]
    assert "surrogate + discrepancy" in words(plots.draw(invented(reference_case("traction-D")), "fit"))


def test_ticks_and_windows_suit_any_scale():
    assert WholeNumbers().format_ticks([-1e-9, 1e-25, 1e-9]) == ["−1e−9", "0", "1e−9"]
    assert len(set(WholeNumbers().format_ticks([1e9, 1e9 + 1, 1e9 + 2]))) == 3
    generator = np.random.default_rng(0)
    assert window_of(generator.standard_cauchy(10_000), (-np.inf, np.inf)).high < 50
    assert window_of(generator.lognormal(0, 3, 10_000), (0, np.inf)).logarithmic


def band(axes, name):
    """The places of a band's outline, and its lower and upper ends there."""
    x, y = next(own for own in axes.collections if own.get_label() == name).get_paths()[0].vertices.T
    places = np.unique(x)
    return places, *np.array([(y[x == place].min(), y[x == place].max()) for place in places]).T


def test_each_group_has_its_own_curve_and_a_new_one_its_band():
    fit = showcases.few_groups()
    draws, figure = dict(zip(fit.names, fit.flat.T, strict=True)), plots.draw(fit, "groups")
    for axes in (figure.axes[0], figure.axes[3]):
        x, y = next(own for own in axes.lines if own.get_label() == "model").get_data()
        np.testing.assert_allclose(y, draws["a"].mean() + draws[f"b[{axes.get_title()}]"].mean() * x, atol=0.02)
    for axes in (figure.axes[0], plots.draw(fit, "fit").axes[0]):
        x, lower, upper = band(axes, "a new group (95%)")
        assert (np.abs([lower - 2 - 8.04 * x, upper - 2 - 11.96 * x]) < 0.2).all()
    forest = plots.draw(fit, "forest")
    assert [own.get_text() for own in forest.axes[0].get_yticklabels()] == ["S0", "S1", "S2", "S3"]
    np.testing.assert_allclose(curve(forest, "median")[0], [np.median(draws[f"b[S{own}]"]) for own in range(4)])


def test_many_groups_and_latent_unknowns_stay_out_of_sight():
    fit = showcases.many_groups()
    assert "30 of 200 curves" in words(plots.draw(fit, "fit"))
    assert [len(plots.draw(fit, name).axes) for name in ("priors", "trace", "forest")] == [7, 10, 3]
    assert fit.names[fit.diagnostics.r_hat.argmax()] in words(plots.draw(fit, "r_hat"))
    fit = showcases.heavy_tails()
    assert len(fit.names) == 5 + 14 and "variance" not in words(plots.draw(fit, "corner"))
    assert "t (h)" in words(plots.draw(fit, "discrepancy"))


def test_limits_dates_and_logarithms_are_drawn_as_they_were_given():
    fit = showcases.well()
    figure, first = plots.draw(fit, "fit"), dates.date2num(np.datetime64("2024-03-01"))
    assert "y (mg/L)" in words(figure) and "2024" in words(figure) and figure.axes[0].get_yscale() == "log"
    np.testing.assert_allclose(curve(figure, "above this limit"), [[first], [40]])
    np.testing.assert_allclose(curve(figure, "below this limit"), [first + np.r_[12:16], [2] * 4])
    (x, y), (days, measured) = curve(figure, "model"), curve(figure, "measured")
    np.testing.assert_allclose(y, 54 * np.exp(-0.3 * (x - first)), rtol=0.01)
    ratios = next(own for own in figure.axes[1].lines if own.get_marker() == "o").get_ydata()
    np.testing.assert_allclose(ratios, measured / (54 * np.exp(-0.3 * (days - first))), rtol=0.01)


def test_text_is_a_curve_each_or_stands_on_the_axis():
    assert r"\$brass\$" in words(plots.draw(showcases.alloys(), "fit"))
    ticks = plots.draw(showcases.alloys([1, 1]), "fit").axes[1].get_xticklabels()
    assert [own.get_text() for own in ticks] == ["steel", r"\$brass\$", "_tin"]


def test_a_nyquist_plot_is_a_half_circle():
    x, y = curve(plots.draw(showcases.spectrum(), "nyquist"), "model")
    assert (y > 0).all() and np.abs(np.hypot(x - 1, y) - 1).max() < 0.01


def test_a_history_keeps_its_order_and_is_never_asked_elsewhere():
    seen = []

    def watched(strain, E, limit):
        seen.append(np.array(strain))
        return showcases.spring(strain, E, limit)

    fit = showcases.loop(watched, discrepancy=True)
    seen.clear()
    figure, *_ = (plots.draw(fit, name) for name in ("fit", "discrepancy", "errors", "prior_predictive"))
    assert seen and all(np.array_equal(own, showcases.STRAIN) for own in seen)
    rising, falling = [own.get_data() for own in figure.axes[0].lines if own.get_zorder() == 3][:2]
    assert np.nanmin(np.diff(rising[0])) > 0 > np.nanmax(np.diff(falling[0]))
    np.testing.assert_allclose(falling[1][:-1], showcases.spring(showcases.STRAIN, 100, 120)[30:81], atol=1)


def test_the_prior_predictive_needs_no_run():
    calibration = line(noise=0.1)
    x, lower, upper = band(calibration.figure().axes[0], "95% under the priors")
    error = 4 * 2 * np.sqrt(0.025 * 0.975 / 300)
    assert (np.abs([lower / x - 0.05, upper / x - 1.95]) < error).all()
    assert "priors expect" in words(plots.draw(showcases.vectors(), "prior_predictive"))
    with pytest.raises(koh.InputError, match="Before a run"):
        calibration.figure("fit")
