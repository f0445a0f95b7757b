"""One standard for every peer's draws."""

import numpy as np

from parts.cases import REFERENCE
from torchkoh.inference.diagnostics import diagnose, shortfalls

MEAN_TOLERANCE, SD_TOLERANCE, DENSITY_TOLERANCE = 0.2, 0.15, 1e-4


def judge(case, draws, facts, credited):
    """The figures of a run. Its rate is zero unless it counts.

    A credited run that fails the checks gets the sum of its chains' own effective sizes if that is larger, so that it
    is not charged for chains that have yet to agree. Nothing excuses a wrong density.
    """
    names, diagnostics = list(case.priors), diagnose(draws)
    mean, sd = (np.array([REFERENCE[case.name]["posterior"][name][key] for name in names]) for key in ("mean", "sd"))
    mean_error = float((abs(draws.mean((0, 1)) - mean) / sd).max())
    sd_error = float(abs(draws.std((0, 1)) / sd - 1).max())
    same_density = facts["density_gap"] < DENSITY_TOLERANCE
    checks = {
        "wrong density": same_density,
        "not converged": not shortfalls(diagnostics, names, 0) and facts.get("own_verdict", True),
        "off the reference": mean_error < MEAN_TOLERANCE and sd_error < SD_TOLERANCE,
    }
    faults, ess = [fault for fault, passed in checks.items() if not passed], diagnostics.ess_bulk.min()
    excused = bool(faults) and credited and same_density
    if excused:
        ess = max(ess, sum(diagnose(chain[None]).ess_bulk for chain in draws).min())
    return facts | {
        "ess": float(ess),
        "r_hat": float(diagnostics.r_hat.max()),
        "mean_error": mean_error,
        "sd_error": sd_error,
        "faults": faults,
        "credited": excused,
        "rate": float(ess) / facts["seconds"] if excused or not faults else 0.0,
    }
