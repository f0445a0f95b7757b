"""The results as one picture."""

from matplotlib.figure import Figure

from parts.peers import PEERS
from parts.results import middle
from parts.table import number

COLOURS = dict(zip(PEERS, ("#0072B2", "#000000", "#56B4E9", "#D55E00", "#009E73", "#CC79A7", "#E69F00"), strict=True))


def draw(groups, path):
    """A panel for each case, and a dot for each tool: bars would mislead on a logarithmic axis."""
    cases = list(dict.fromkeys(case for case, _ in groups))
    rates = [run["rate"] for runs in groups.values() for run in runs if run.get("rate")] or [1]
    heights = [0.15 + 0.27 * sum(other == case for other, _ in groups) for case in cases]
    figure = Figure(figsize=(8, 0.8 + 0.3 * len(cases) + sum(heights)), layout="constrained")
    panels = figure.subplots(len(cases), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for case, axes in zip(cases, panels, strict=True):
        peers = [peer for other, peer in groups if other == case]
        for row, peer in enumerate(peers):
            runs, colour = groups[case, peer], COLOURS[peer]
            if rate := middle(runs, "rate"):
                seeds = [run["rate"] for run in runs if run.get("rate")]
                face = "white" if any(run.get("credited") for run in runs) else colour
                axes.plot([min(seeds), max(seeds)], [row, row], color=colour)
                axes.plot(rate, row, "o", color=colour, markerfacecolor=face, markersize=7)
                axes.annotate(number(rate), (max(seeds), row), (8, 0), textcoords="offset points", va="center")
            else:
                reason = runs[0]["error"].partition(":")[0] if rate is None else "failed the checks"
                axes.text(0.01, row, reason, transform=axes.get_yaxis_transform(), va="center", color="0.4")
        axes.set(xscale="log", xlim=(min(rates) / 2, max(rates) * 5), ylim=(len(peers) - 0.4, -0.6))
        axes.set_yticks(range(len(peers)), [PEERS[peer].label for peer in peers])
        axes.set_title(case, loc="left", fontweight="bold", fontsize=11)
        axes.grid(axis="x", color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel(
        "Smallest bulk ESS per second of the whole run (more is better)\n"
        "Dots: medians. Lines: range over seeds. Hollow: a short run, credited anyway."
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
