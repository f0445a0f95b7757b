"""The results as Markdown."""

from itertools import combinations, product
from statistics import geometric_mean

from parts.cases import CASES
from parts.judging import close, distance
from parts.peers import PEERS
from parts.results import middle

HEADINGS = (
    "case",
    "tool",
    "ESS/s",
    "torchkoh's ratio",
    "ESS",
    "seconds",
    "evaluations",
    "peak GB",
    "linear algebra",
    "runs",
)
FORMATS = {"ess": ",.0f", "seconds": ".1f", "evaluations": ",.0f", "gigabytes": ".2f", "linear_algebra": ".0%"}


def number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def ratio(groups, case, peer):
    """Our median rate over the peer's. None if either was not run, or the peer's does not count."""
    baseline = PEERS[peer].baseline if case in PEERS[PEERS[peer].baseline].cases else "default"
    ours, theirs = (middle(groups.get((case, name), []), "rate") for name in (baseline, peer))
    return ours / theirs if peer != baseline and ours is not None and theirs else None


def verdict(runs):
    passed = sum(run.get("faults") == [] for run in runs)
    faults = sorted({fault for run in runs for fault in run.get("faults", [run.get("error")])})
    text = f"{passed} of {len(runs)} pass" + (f" ({', '.join(faults)})" if faults else "")
    return text + ("; credited anyway" if any(run.get("credited") for run in runs) else "")


def cells(groups, case, peer):
    runs = groups[case, peer]
    rate, lead = middle(runs, "rate"), ratio(groups, case, peer)
    if rate is None:
        return [""] * (len(FORMATS) + 2) + [runs[0]["error"]]
    figures = ["" if (value := middle(runs, key)) is None else format(value, form) for key, form in FORMATS.items()]
    lead_text = "" if lead is None else number(lead) if lead >= 1 else f"**{number(lead)}, we lose**"
    return [number(rate), lead_text, *figures, verdict(runs)]


def agreement(groups, case):
    """For a case with no reference, the worst difference between two passing runs of different tools."""
    tools = [[run for run in groups.get((case, peer), []) if "moments" in run] for peer in PEERS]
    if not any(tools):
        return []
    passing = [[run["moments"] for run in runs if not run["faults"]] for runs in tools]
    gaps = [distance(*pair) for both in combinations(passing, 2) for pair in product(*both)]
    if not gaps:
        return [f"- {case} has no reference, and fewer than two tools pass, so its answer is unchecked."]
    mean, sd = map(max, zip(*gaps, strict=True))
    word = "agree" if close(mean, sd) else "**disagree**"
    return [f"- On {case} the tools {word}: means differ by at most {mean:.2f} sd, and sds by at most {sd:.0%}."]


def markdown(groups):
    rows = [HEADINGS, ["---"] * len(HEADINGS)]
    rows += [[case, PEERS[peer].label, *cells(groups, case, peer)] for case, peer in groups]
    lines = ["| " + " | ".join(cell.replace("|", "/") for cell in row) + " |" for row in rows] + [""]
    for name, peer in PEERS.items():
        runs = [run for (_, owner), group in groups.items() for run in group if owner == name and "versions" in run]
        if not runs:
            continue
        versions = ", ".join(" ".join(pair) for pair in runs[-1]["versions"].items())
        line = f"- {peer.label} ({versions}): log density within {max(run['density_gap'] for run in runs):.0e}."
        if leads := [lead for case in CASES if (lead := ratio(groups, case, name)) is not None]:
            mean = geometric_mean(leads) if all(leads) else 0
            line += f" Ratio over {len(leads)} of {len(CASES)} cases:"
            line += f" geometric mean {number(mean)}, least {number(min(leads))}."
        lines.append(line)
    lines += [line for case in CASES for line in agreement(groups, case)]
    return "\n".join(lines) + "\n"
