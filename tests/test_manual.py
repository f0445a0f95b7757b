"""The code in the README and the worked pages runs and does what they say, and the manual's links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from exact import most_by_chance

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run_blocks(blocks):
    names = {}
    for block in blocks:
        exec(block, names)
    return names


def test_the_readme(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    g = run_blocks(code_of(ROOT / "README.md"))["result"].summary().loc["g"]
    assert g["lower"] < 9.81 < g["upper"]


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_blocks(code_of(ROOT / "docs" / "tutorial.md"))
    assert "systematic" in str(names["plain"].verdict()) and names["biased"].verdict().trustworthy
    for name, holds in (("plain", False), ("biased", True), ("quick", True)):
        tau = names[name].summary().loc["tau"]
        assert (tau["lower"] < 20 < tau["upper"]) == holds


@pytest.mark.parametrize(
    "count", [pytest.param(2, marks=[pytest.mark.slow, pytest.mark.ci]), pytest.param(20, marks=pytest.mark.slow)]
)
def test_the_tutorial_holds_for_other_noise(count):
    """A 95% interval may miss by chance. The surrogate must also agree with the model itself on every data set."""
    blocks = [block for block in code_of(ROOT / "docs" / "tutorial.md") if ".report(" not in block]
    assert "".join(blocks).count("default_rng(0)") == 1
    misses = {"biased": 0, "quick": 0}
    for seed in range(1, count + 1):
        names = run_blocks(block.replace("default_rng(0)", f"default_rng({seed})") for block in blocks)
        assert "systematic" in str(names["plain"].verdict()) and names["biased"].verdict().trustworthy
        tau = {name: names[name].summary().loc["tau"] for name in ("plain", *misses)}
        assert tau["plain"]["lower"] > 20
        assert abs(tau["quick"]["mean"] - tau["biased"]["mean"]) < tau["quick"]["sd"]
        for name in misses:
            misses[name] += not tau[name]["lower"] < 20 < tau[name]["upper"]
    assert max(misses.values()) <= most_by_chance(count, 0.05), misses


@pytest.mark.parametrize("count", [1, pytest.param(20, marks=pytest.mark.slow)])
def test_a_physical_constant_from_a_wrong_model(count):
    """The first data set is the page's own, on which both intervals must hold. On others they may miss by chance."""
    blocks = code_of(ROOT / "docs" / "physical-constants.md")
    assert "".join(blocks).count("default_rng(0)") == 1
    held = []
    for seed in range(count):
        names = run_blocks(block.replace("default_rng(0)", f"default_rng({seed})") for block in blocks)
        plain, biased, informed = (names[name].summary().loc["k"] for name in ("plain", "biased", "informed"))
        assert plain["upper"] < 0.65 and biased["upper"] < 0.65
        assert plain["sd"] < biased["sd"] and informed["sd"] < biased["sd"]
        assert ("pattern", "problem") in [(own.code, own.level) for own in names["plain"].verdict().findings]
        assert names["biased"].verdict().level == "caution" and names["informed"].converged
        low, high = names["assumed"]["intervals"]["k"]
        held.append([low < 0.65 < high, informed["lower"] < 0.65 < informed["upper"]])
    assert all(held[0])
    assert max(count - np.sum(held, 0)) <= most_by_chance(count, 0.05), held


def test_three_logs_lead_to_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random, hours, rates = np.random.default_rng(0), np.arange(0, 84, 4), {"A": 0.09, "B": 0.1, "C": 0.12}
    for week, (tank, k) in enumerate(rates.items()):
        values = 10 * np.exp(-k * hours) * random.lognormal(0, 0.05, len(hours))
        times = pd.Timestamp("2024-05-01 08:00") + pd.to_timedelta(hours + 168 * week, "h")
        cells = [f"{value:.3g}" if value >= 0.05 else "<0.05" for value in values]
        assert "<0.05" in cells
        table = pd.DataFrame({"Time stamp": times.strftime("%Y-%m-%d %H:%M"), "Chlorine (mg/L)": cells})
        table.to_csv(f"tank_{tank}.csv", index=False)
    result = run_blocks(block for block in code_of(ROOT / "docs" / "specimens.md") if "tank_A" in block)["result"]
    assert result.verdict().trustworthy and "tank_C.csv" in Path("tanks.html").read_text(encoding="utf-8")
    for tank, k in rates.items():
        estimate = result.summary().loc[f"k[tank_{tank}]"]
        assert abs(estimate["mean"] - k) < 4 * estimate["sd"] < 0.1 * k


def anchors_of(page):
    """As GitHub makes them from the headings."""
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.+)", prose, re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_anchor_names_one_heading(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", page.read_text(encoding="utf-8"))
    counts = {(file, anchor): anchors_of(page.parent / (file or page.name)).count(anchor) for file, anchor in links}
    assert [link for link, count in counts.items() if count != 1] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
