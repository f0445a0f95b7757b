"""The verdict, identifiability, and the report that carries them."""

import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import showcases
from exact import midpoints
from problems import DATA, GRAVITY
from scipy import stats

import torchkoh as koh
from torchkoh.findings import caution
from torchkoh.parameters.derived import Widened
from torchkoh.reporting.tables import cell, rounded

X = np.linspace(0.1, 1, 20)
NOISE = np.random.default_rng(0).standard_normal(len(X))
DROPS = DATA / "gravity" / "experiments.csv"


def calibrate(function, priors, y, **options):
    return koh.Calibration(koh.Model(function, parameters=priors), {"x": X, "y": y}, **options).run(seed=0)


def said(result, level):
    return " ".join(finding.text for finding in result.verdict().findings if finding.level == level)


def test_a_biased_model_is_not_trusted_until_it_has_a_discrepancy():
    plain, biased = (koh.Calibration(GRAVITY, DROPS, discrepancy=flag).run(seed=0) for flag in (False, True))
    assert not plain.verdict().trustworthy
    assert re.search("systematic.*discrepancy=True", said(plain, "problem"))
    assert "systematic" in repr(plain) and "systematic" in plain._repr_html_()
    assert biased.verdict().trustworthy and biased.identifiability().loc["g", "confounded"]
    errors = biased.errors().set_index("component")
    assert errors.loc["process", "maximum"] < 0.05 < errors.loc["model", "maximum"]


def test_a_right_model_is_trusted_and_its_errors_are_those_of_least_squares():
    y = 2 * X + 0.1 * NOISE.clip(-1.2, 1.2)  # A far point would earn a note on its influence in some runs.
    result = calibrate(lambda x, a: a * x, {"a": koh.Uniform(0, 100)}, y)
    residuals = y - X @ y / (X @ X) * X
    assert result.verdict().level == "good" and not result.verdict().findings
    expected = [np.abs(residuals).mean(), np.abs(residuals).max(), residuals.std()]
    np.testing.assert_allclose(result.errors()[["mean", "maximum", "sd"]].iloc[0], expected, atol=0.008)


def test_a_noise_that_is_stated_too_small_is_a_problem():
    result = calibrate(lambda x, a: a * x, {"a": koh.Uniform(0, 5)}, 2 * X + 0.1 * (-1) ** np.arange(20), noise=0.01)
    assert "10.0 times as large" in said(result, "problem")


@pytest.mark.parametrize(("factor", "discrepancy"), [(1e6, True), (1e-6, False)])
def test_data_in_other_units_are_a_problem(factor, discrepancy):
    y = factor * (2 * X + 0.1 * NOISE)
    result = calibrate(lambda x, a: a * x, {"a": koh.Uniform(1, 5)}, y, discrepancy=discrepancy)
    assert "Check the units of the data" in said(result, "problem")


def test_a_prior_in_conflict_and_a_growing_scatter_are_named():
    result = calibrate(lambda x, a: a * x, {"a": koh.Normal(0, 0.5)}, 2 * X + 0.1 * NOISE, noise=0.1)
    assert "the two conflict" in said(result, "caution")
    y = np.exp(5 * X) * (1 + 0.05 * (-1) ** np.arange(20))
    result = calibrate(lambda x, a: np.exp(a * x), {"a": koh.Uniform(0, 9)}, y)
    assert "Calibrate its logarithm" in said(result, "problem")


def test_a_product_trades_off_and_an_idle_parameter_keeps_its_prior():
    priors = {"a": koh.Uniform(0.5, 4), "b": koh.Uniform(0.5, 4), "idle": koh.Normal(0, 1)}
    result = calibrate(lambda x, a, b, idle: a * b * x + 0 * idle, priors, 2 * X + 0.2 * NOISE)
    assert "'a' and 'b' trade off" in said(result, "caution")
    assert "'idle': the posterior is about as wide as the prior" in said(result, "caution")


def test_contraction_and_shifts_equal_the_conjugate_answer():
    y = 2 * X + NOISE

    def posterior(sd):
        precision = X @ X + sd**-2
        return X @ y / precision, precision**-0.5

    table = calibrate(lambda x, a: a * x, {"a": koh.Normal(0, 2)}, y, noise=1).identifiability().loc["a"]
    mean, sd = posterior(2)
    assert table["contraction"] == pytest.approx(1 - sd**2 / 4, abs=0.005)
    assert table["shift_if_widened"] == pytest.approx((posterior(4)[0] - mean) / sd, abs=0.03)
    assert table["shift_if_narrowed"] == pytest.approx((posterior(1)[0] - mean) / sd, abs=0.08)
    assert table["trades_off_with"] == () and table["at_bound"] == ""


def test_a_posterior_against_a_bound_moves_when_the_bound_does():
    y = 2 * X + 0.1 * NOISE
    result = calibrate(lambda x, a: a * x, {"a": koh.Uniform(1, 1.95)}, y, noise=0.1)
    table, draws = result.identifiability().loc["a"], result.samples["a"]
    assert table["at_bound"] == "upper" and "piles up" in said(result, "caution")
    assert table["shift_if_widened"] == pytest.approx((X @ y / (X @ X) - draws.mean()) / draws.std(), abs=0.4)


@pytest.mark.parametrize(
    ("prior", "known"),
    [
        (koh.Normal(1, 2), stats.norm(1, 4)),
        (koh.LogNormal(1, 0.3), stats.lognorm(0.6, scale=np.e)),
        (koh.Uniform(7, 12), stats.uniform(4.5, 10)),
        (koh.Uniform(0, 2), stats.uniform(0, 3)),
        (koh.LogUniform(0.1, 10), stats.loguniform(0.01, 100)),
    ],
)
def test_widened_priors(prior, known):
    wider, levels = Widened(prior), midpoints(0, 1, 9)
    np.testing.assert_allclose(wider.quantile(levels), known.ppf(levels), atol=1e-12)
    np.testing.assert_allclose(wider.cdf(known.ppf(levels)), levels)
    np.testing.assert_allclose(wider.log_prob(known.ppf(levels)), known.logpdf(known.ppf(levels)))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.sources, self.places = set(), [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.places += [value for name, value in attributes if name == "id"]
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_the_page_is_self_contained_and_names_stay_text(tmp_path):
    names = ["<b>x</b>", "a_b%"]
    priors = dict.fromkeys(names, koh.Normal(0, 3))
    model = koh.Model(lambda x, **p: p[names[0]] * x + p[names[1]], parameters=priors, outputs=["<script>"])
    result = koh.Calibration(model, {"x": X, "<script>": 2 * X + 0.1 * NOISE}).run(seed=123456)
    text = result.report(tmp_path / "new" / "report.html")
    page = Page((tmp_path / "new" / "report.html").read_text(encoding="utf-8"))
    assert not {"b", "script"} & (page.tags | Page(result._repr_html_()).tags)
    assert {*names, "<script>", "123456", "variance", "Normal(mean=0.0, sd=3.0)", koh.__version__} <= set(page.text)
    images, links = ([own for own in page.sources if own.startswith(start)] for start in ("data:image/png", "#"))
    assert len(images) >= 7 and len(images) + len(links) == len(page.sources)
    assert links and {link[1:] for link in links} <= set(page.places)
    assert text.splitlines()[2] == result.verdict().headline and "<b>x</b>" in text
    assert result.report(tmp_path / "report.txt") == (tmp_path / "report.txt").read_text(encoding="utf-8")
    with pytest.raises(koh.InputError, match="Cannot write"):
        result.report(tmp_path / "report.txt" / "inside.txt")


def test_the_checksum_follows_the_numbers():
    def checksum(table):
        return re.search("SHA-256 (\\w+)", koh.Calibration(GRAVITY, table).run(ess=400, seed=0).report())[1]

    table = pd.read_csv(DROPS, dtype=str).astype(float)
    assert checksum(DROPS) == checksum(table) != checksum(table + 1e-9)


@pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
def test_a_run_that_did_not_converge_opens_its_report_with_that():
    result = koh.Calibration(GRAVITY, DROPS, discrepancy=True).run(seed=0, max_seconds=1e-3)
    assert re.search("Do not trust.*\n- Problem: NOT CONVERGED", result.report())


@pytest.mark.parametrize(
    ("value", "uncertainty", "text"),
    [
        (9.81234, 0.0123, "9.812"),
        (-0.0004, 0.12, "0.00"),
        (123456.7, 2345, "123500"),
        (1.23456e-9, 2e-11, "1.235e-9"),
        (2.1e11, 3e9, "2.100e11"),
        (1e9 + 0.25, 0.01, "1.000000000250e9"),
        (5.0, 0.0996, "5.00"),
        (np.nan, 1, "–"),
        (-0.0, 0, "0"),
    ],
)
def test_numbers_are_rounded_by_their_uncertainty(value, uncertainty, text):
    assert rounded(value, uncertainty) == text and cell(-0.0) == "0"


def row_of(text, start):
    return next(" ".join(line.split()) for line in text.splitlines() if line.startswith(start))


def test_the_report_says_what_was_read_and_how(tmp_path):
    for name, shift in (("north", 0), ("south", 1)):
        rows = [f"2024-05-0{day + 1},{'<2' if day > 3 else 9 - day + shift}" for day in range(6)]
        (tmp_path / f"{name}.csv").write_text("\n".join(["Day,y [mg/L]", *rows]))
    priors = {"a": koh.Uniform(5, 15), "b": koh.Uniform(0, 10)}
    labels = {"a": "$a$ (m/s$^2$)"}
    ordered = lambda a, b: a > b  # noqa: E731
    model = koh.Model(lambda day, a, b: a / (1 + b * day / 1e6), parameters=priors, constraint=ordered, labels=labels)
    fit = showcases.invented(
        koh.Calibration(model, sorted(tmp_path.iterdir()), transform="log"), converged=False, near={"a": 10}
    )
    text = koh.Result(fit).report()
    assert text.startswith("north, south (") and row_of(text, "a ").startswith("a m/s² 10.0")
    assert row_of(text, "day ") == "day input Day – seconds since 2024-05-01"
    assert "y output y [mg/L] mg/L 12 value(s), among them 4 upper limit(s)" in " ".join(text.split())
    assert "south.csv" in row_of(text, "files") and "2 by 'group', of 6 row(s) each" in row_of(text, "groups")
    assert re.search("a > b; it holds for 8[78]%", row_of(text, "constraint"))
    assert "logarithm" in row_of(text, "transform") and "no" in row_of(text, "memory")
    assert text.index("95% from") < text.index("mean absolute error") < text.index("ess bulk")
    fit.title = "Wells"
    assert koh.Result(fit).report().startswith("Wells (")


def test_doubtful_cells_are_marked():
    fit = showcases.spectrum()
    fit.converged, fit.findings = False, [caution("modes", "", between=["b"]), caution("map_at_zero_noise", "")]
    text = repr(koh.Result(fit))
    assert (
        "†" in row_of(text, "b ").split()[1] and "†" not in row_of(text, "a ") and "‡" in row_of(text, "a ").split()[5]
    )
    assert "between separate modes" in row_of(text, "†") and "noise of zero" in row_of(text, "‡")


def test_many_groups_and_latent_unknowns_leave_the_summary_short():
    many, latent = showcases.many_groups(), showcases.heavy_tails()
    many.converged = latent.converged = False
    del many.mode
    assert len(repr(koh.Result(many)).splitlines()) < 15 and "600 values" in repr(koh.Result(many))
    text, draws = koh.Result(many).report(), many.flat[:, many.names.index("a[S199]")]
    assert row_of(text, "S199").startswith(f"S199 {draws.mean():.2f} (") and len(text.splitlines()) < 200 + 150
    assert "mode" not in vars(many) and "variance_factor" not in repr(koh.Result(latent))
