"""Leave-one-out checks of the surrogate, over all runs and where the posterior lies."""

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtrc

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.errors import InputError, listing
from torchkoh.findings import Finding, caution
from torchkoh.gp.field import Sites
from torchkoh.inference.fit import Fit, remembered

_COLUMNS = ("output", "where", "runs", "error", "error_to_spread", "error_to_noise", "standardized_error", "coverage")
_PROBES = 256
_FALSE_ALARMS = 0.001
_REMEDY = "Add runs at parameters drawn from this posterior, and calibrate again"


def _central(draws: Array) -> Array:
    """The draw whose ranks are nearest the middle, (1, unknowns)."""
    ranks = draws.argsort(0).argsort(0) - (len(draws) - 1) / 2
    return draws[np.square(ranks).sum(1).argmin(), None]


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
    runs, values, central = (
        emulator.problem.runs,
        as_tensor(draws, posterior.device),
        as_tensor(_central(draws), posterior.device),
    )
    sets = as_array(emulator.parameters(values).flatten(0, -2))
    parameters = sets[np.linspace(0, len(sets) - 1, len(draws)).astype(int)]
    field, noise_sds = emulator.field(values[:: len(values) // 8 + 1]), posterior.noise_scales(draws)
    sites = Sites(as_tensor(posterior.problem.sites[:: len(dataset.inputs) // 16 + 1], posterior.device))
    own_sds, rows = as_array(field.variance(field.project(sites)).clamp_min(0).nanmean((0, 2)).sqrt()), []
    for index, (left_out, seen) in enumerate(zip(emulator.left_out(central), dataset.present, strict=True)):
        noise = float(np.median(noise_sds[seen, index])) if seen.any() else np.nan
        near = emulator.near(central, index, dataset.inputs[seen] if seen.any() else runs.inputs, parameters)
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


def surrogate_findings(fit: Fit, shares: pd.Series) -> list[Finding]:
    """A note for a surrogate that is honest but adds to the uncertainty, given its shares of the variance."""
    if any(finding.code in ("overconfident_surrogate", "rough_surrogate") for finding in fit.findings):
        return []
    table = _near(fit).loc[shares.index]
    if not (limiting := (table["excess"] > 1) | (shares > 0.25)).any():
        return []
    text = (
        f"More runs would sharpen the answer: for {listing(table.index[limiting], 5)}, the surrogate's leave-one-out "
        f"error near the posterior is {table['error_to_noise'][limiting].max():.1f} times the noise, and it makes "
        f"{shares[limiting].max():.0%} of the predictive variance. The intervals allow for that."
    )
    return [Finding("few_runs", "note", text)]
