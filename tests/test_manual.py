"""The code in the README and the tutorial runs and does what they say, and the manual's links lead somewhere."""

import re
from pathlib import Path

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


@pytest.mark.parametrize("count", [2, pytest.param(20, marks=pytest.mark.slow)])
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
