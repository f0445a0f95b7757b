"""The results as Markdown."""

from statistics import geometric_mean

from parts.cases import CASES
from parts.peers import PEERS
from parts.results import middle

HEADINGS = ("case", "tool", "ESS/s", "torchkoh's ratio", "ESS", "seconds", "peak GB", "linear algebra", "runs")
FORMATS = {"ess": ",.0f", "seconds": ".1f", "gigabytes": ".2f", "linear_algebra": ".0%"}


def number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def ratio(groups, case, peer):
    """Our median rate over the peer's. None if either was not run, or the peer's does not count."""
    ours, theirs = (middle(groups.get((case, name), []), "rate") for name in ("torchkoh", peer))
    return ours / theirs if peer != "torchkoh" and ours is not None and theirs else None


def verdict(runs):
    passed = sum(run.get("faults") == [] for run in runs)
    faults = sorted({fault for run in runs for fault in run.get("faults", [run.get("error")])})
    text = f"{passed} of {len(runs)} pass" + (f" ({', '.join(faults)})" if faults else "")
    return text + ("; credited anyway" if any(run.get("credited") for run in runs) else "")


def cells(groups, case, peer):
    runs = groups[case, peer]
    rate, lead = middle(runs, "rate"), ratio(groups, case, peer)
    if rate is None:
        return [""] * 6 + [runs[0]["error"]]
    figures = ["" if (value := middle(runs, key)) is None else format(value, form) for key, form in FORMATS.items()]
    lead_text = "" if lead is None else number(lead) if lead >= 1 else f"**{number(lead)}, we lose**"
    return [number(rate), lead_text, *figures, verdict(runs)]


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
            line += f" Ratio over {len(leads)} of 4 cases: geometric mean {number(mean)}, least {number(min(leads))}."
        lines.append(line)
    return "\n".join(lines) + "\n"
