"""Leave-one-out checks of the surrogate, over all runs and where the posterior lies."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtrc

from torchkoh.analysis.history_matching import plausible
from torchkoh.analysis.surrogate_error import central, widening
from torchkoh.arrays import as_array, as_tensor
from torchkoh.errors import InputError, listing
from torchkoh.findings import Finding, Level, caution
from torchkoh.gp.field import Sites
from torchkoh.inference.fit import Fit, remembered

_COLUMNS = ("output", "where", "runs", "error", "error_to_spread", "error_to_noise", "standardized_error", "coverage")
_PROBES = 256
_FALSE_ALARMS = 0.001
_NOTICEABLE, _WIDE, _WIDE_AFTER_ROUNDS = 1.1, 1.25, 1.03
"""The widening that gets a note, and a caution. A widening w goes with a shift of about sqrt(w² - 1) exact sds, which
matters sooner to a user who has asked for the exact posterior."""
_SETTLED = 1.002
"""The widening at which rounds end by themselves, where that shift is about 0.06."""
_STRAY = 0.02
"""The share of the posterior at the region's edge, or of the plausible sets unexplored, that is worth a word."""
_MORE_RUNS = {
    "python": "torchkoh.calibrate_adaptively(calibration) makes them where they count; for a model that is run "
    "elsewhere, torchkoh.propose_runs(result, 10) says where.",
    "study": "Add the table [adaptive] to the study, or raise its limits, and use `torchkoh run --overwrite`; for a "
    "model that is run elsewhere, `torchkoh next` says where.",
    "page": "Raise the number of runs, or upload more of them near this posterior.",
}
_REMEDY = "Add runs at parameters drawn from this posterior, and calibrate again"


@remembered
@torch.no_grad()
def _checks(fit: Fit) -> pd.DataFrame:
    """With `sd_to_noise`: the surrogate's own sd at the measured inputs, which leaves a simulator's scatter out."""
    posterior, dataset, emulator, draws = (
        fit.posterior,
        fit.posterior.problem.dataset,
        fit.posterior.emulator,
        fit.thinned(_PROBES),
    )
    assert emulator is not None
    runs, values, middle = (
        emulator.problem.runs,
        as_tensor(draws, posterior.device),
        as_tensor(central(draws), posterior.device),
    )
    sets = as_array(emulator.parameters(values).flatten(0, -2))
    parameters = sets[np.linspace(0, len(sets) - 1, len(draws)).astype(int)]
    field, noise_sds = emulator.field(values[:: len(values) // 8 + 1]), posterior.noise_scales(draws)
    sites = Sites(as_tensor(posterior.problem.sites[:: len(dataset.inputs) // 16 + 1], posterior.device))
    own_sds, rows = as_array(field.variance(field.project(sites)).clamp_min(0).nanmean((0, 2)).sqrt()), []
    for index, (left_out, seen) in enumerate(zip(emulator.left_out(middle), dataset.present, strict=True)):
        noise = float(np.median(noise_sds[seen, index])) if seen.any() else np.nan
        near = emulator.near(middle, index, dataset.inputs[seen] if seen.any() else runs.inputs, parameters)
        for where, kept in (("all", ()), ("posterior", near)):
            figures = left_out.figures(float(np.nanstd(runs.outputs[:, index])), *kept)
            figures |= {
                "error_to_noise": figures["error"] / noise,
                "sd_to_noise": own_sds[index % len(own_sds)] / noise,
            }
            rows.append({"output": posterior.problem.model.outputs[index], "where": where, **figures})
    return pd.DataFrame(rows)


def surrogate_table(fit: Fit) -> pd.DataFrame:
    if fit.posterior.emulator is None:
        raise InputError(f"A type {fit.posterior.problem.type} calibration has no surrogate to validate.")
    if fit.posterior.lacking:
        raise InputError(f"Validating the surrogate needs {fit.posterior.lacking}.")
    return _checks(fit)[list(_COLUMNS)]


def _near(fit: Fit) -> pd.DataFrame:
    """The checks where the posterior lies. `excess` is the error over the noise, if both estimates of it agree."""
    table = _checks(fit)
    table = table[table["where"] == "posterior"].set_index("output")
    expected = table["sd_to_noise"] * table["standardized_error"].clip(lower=1)
    return table.assign(excess=np.minimum(table["error_to_noise"], expected))


def surrogate_faults(fit: Fit) -> list[Finding]:
    """A surrogate is faulted only for errors that are large enough to matter beside the noise."""
    table, found = _near(fit), []
    ratios, counts = table["standardized_error"], table["runs"]
    unlikely = chdtrc(counts, counts * ratios**2) < _FALSE_ALARMS / len(table)
    problem = fit.posterior.problem
    # The error of a curve is smooth, so it competes with the noise of a mean over many points.
    matters = 0.3 if not problem.basis else min(0.3, problem.dataset.count**-0.5)
    if (overconfident := unlikely & (ratios > 2) & (table["excess"] > matters)).any():
        text = (
            f"The surrogate is overconfident about {listing(table.index[overconfident], 5)} where the posterior lies: "
            f"its leave-one-out errors there are {ratios[overconfident].max():.1f} times as large as it expects, so "
            f"the intervals may be too narrow and miss the truth. {_REMEDY}; or try Surrogate(kernel='matern32'), or "
            "nugget='learned' if the simulator is random."
        )
        found.append(Finding("overconfident_surrogate", "problem", text, {"ratio": ratios[overconfident].max()}))
    if (rough := ~overconfident & (table["excess"] > 3) & (table["error_to_spread"] > 0.1)).any():
        worst = table.loc[table["excess"][rough].idxmax()]
        text = (
            f"The surrogate is too rough for {listing(table.index[rough], 5)} where the posterior lies: its "
            f"leave-one-out error there is {worst['error_to_noise']:.1f} times the noise and "
            f"{worst['error_to_spread']:.0%} of the runs' spread, so the posterior reflects the lack of runs more than "
            f"the measurements. {_REMEDY}."
        )
        found.append(caution("rough_surrogate", text, error_to_noise=worst["error_to_noise"]))
    return found


@remembered
def surrogate_widening(fit: Fit) -> pd.Series:
    """By parameter. The surrogate is taken at its word only where its leave-one-out errors bear that out."""
    return widening(fit, float(np.nanmax([1.0, *_near(fit)["standardized_error"]])) ** 2)


def _wanting_runs(code: str, level: Level, text: str, **facts: Any) -> Finding:
    wordings = {audience: f"{text} {remedy}" for audience, remedy in _MORE_RUNS.items()}
    return Finding(code, level, wordings.pop("python"), facts, wordings)


def _region_findings(fit: Fit) -> list[Finding]:
    runs, emulator, found = fit.posterior.problem.runs, fit.posterior.emulator, []
    assert runs is not None and emulator is not None
    if runs.region is not None:
        sets = as_array(emulator.parameters(as_tensor(fit.thinned(1000), fit.posterior.device)))
        radii = runs.region.radius(runs.bounded(sets).reshape(-1, len(runs.region.names))).reshape(len(sets), -1)
        if (share := (radii.max(1) > 0.95).mean()) > _STRAY:
            text = (
                f"{share:.0%} of the posterior lies at the edge of the region that earlier runs left plausible, so "
                "their surrogate ruled out too much. More rounds of runs would move the region."
            )
            found.append(_wanting_runs("edge_of_region", "problem", text, share=share))
    if (share := plausible(fit).unexplored) > _STRAY:
        text = (
            "Some parameter values far from this posterior are not ruled out, because the surrogate is unsure there. "
            "They may fit as well, which more runs would show."
        )
        found.append(_wanting_runs("unexplored", "caution", text, share=share))
    return found


def widens(fit: Fit) -> bool:
    return bool(surrogate_widening(fit).max() > _SETTLED)


def is_settled(fit: Fit) -> bool:
    """Whether more runs would change nothing. Rough draws serve."""
    doubted = any(finding.code == "overconfident_surrogate" for finding in fit.findings)
    return not doubted and not widens(fit) and not _region_findings(fit)


def surrogate_findings(fit: Fit, shares: pd.Series) -> list[Finding]:
    """What a surrogate adds to the uncertainty, given its shares of the predictive variance."""
    runs, factors = fit.posterior.problem.runs, surrogate_widening(fit).sort_values(ascending=False)
    narrowed = runs is not None and runs.region is not None
    found, wide = (_region_findings(fit), _WIDE_AFTER_ROUNDS) if narrowed else ([], _WIDE)
    if len(factors := factors[factors >= min(wide, _NOTICEABLE)]):
        each = [
            f"{name!r} about {own:.{0 if own >= 3 else 1}f} times" if own >= 1.5 else f"{name!r} by about {own - 1:.0%}"
            for name, own in factors.iloc[:6].items()
        ]
        text = (
            f"The surrogate widens {', '.join(each)}{' and others' * (len(factors) > 6)}, beside the model itself, and "
            "moves the estimates within that width; more runs would help."
        )
        level: Level = "caution" if factors.max() >= wide else "note"
        return [*found, _wanting_runs("few_runs", level, text, widening=factors.to_dict())]
    table = _near(fit).loc[shares.index]
    faulted = any(finding.code in ("overconfident_surrogate", "rough_surrogate") for finding in fit.findings)
    if faulted or not (limiting := (table["excess"] > 1) | (shares > 0.25)).any():
        return found
    text = (
        f"More runs would sharpen the answer: for {listing(table.index[limiting], 5)}, the surrogate's leave-one-out "
        f"error near the posterior is {table['error_to_noise'][limiting].max():.1f} times the noise, and it makes "
        f"{shares[limiting].max():.0%} of the predictive variance. The intervals allow for that."
    )
    return [*found, Finding("few_runs", "note", text)]


def surrogate_first(fit: Fit, findings: list[Finding]) -> list[Finding]:
    """Put a pattern in the residuals down to a surrogate of curves that widens the posterior, and not to the model.

    Along many values, the fit moves far to where such a surrogate's error can pass for whatever is missing.
    """
    wide = any(
        own.code == "few_runs" and max(own.facts.get("widening", {}).values(), default=1) >= _WIDE for own in findings
    )
    rest = [own for own in findings if own.code != "pattern"]
    if not wide or not fit.posterior.problem.basis or len(rest) == len(findings):
        return findings
    text = (
        "The surrogate is too rough to tell its own error from the pattern that the residuals show, so the estimates "
        "may be much further from those of the model itself than their intervals say. More runs are needed first."
    )
    return [_wanting_runs("surrogate_misfit", "problem", text), *rest]
