"""One standard for every peer's draws."""

import hard_cases
import numpy as np

from parts.cases import REFERENCE
from torchkoh.inference.diagnostics import LEAST_BULK_ESS, diagnose, shortfalls

MEAN_TOLERANCE, SD_TOLERANCE, DENSITY_TOLERANCE = 0.2, 0.15, 1e-4


def reference_moments(case):
    """The means and the sds, or None if the case has no reference."""
    if case.name in REFERENCE:
        known = REFERENCE[case.name]["posterior"]
        return [[known[name][key] for name in case.priors] for key in ("mean", "sd")]
    if case.name in hard_cases.CASES:
        exact = hard_cases.CASES[case.name]()
        return [[moments[name] for name in case.priors] for moments in (exact.means, exact.sds)]
    return None


def distance(moments, reference):
    """The largest difference of a mean in reference sds, and the largest relative difference of an sd."""
    (means, sds), (known_means, known_sds) = np.array(moments), np.array(reference)
    return float((abs(means - known_means) / known_sds).max()), float(abs(sds / known_sds - 1).max())


def close(mean_error, sd_error):
    return mean_error < MEAN_TOLERANCE and sd_error < SD_TOLERANCE


def judge(case, draws, facts, credited):
    """The figures of a run. Its rate is zero unless it counts.

    A credited run that fails the checks gets the sum of its chains' own effective sizes if that is larger, so that it
    is not charged for chains that have yet to agree. Nothing excuses a wrong density.
    """
    moments, reference = [draws.mean((0, 1)).tolist(), draws.std((0, 1)).tolist()], reference_moments(case)
    if reference is None:
        figures = {"moments": moments}
    else:
        figures = dict(zip(("mean_error", "sd_error"), distance(moments, reference), strict=True))
    if "weighted_ess" in facts:
        ess = facts["weighted_ess"]
        enough, chains = ess >= LEAST_BULK_ESS, {}
    else:
        diagnostics = diagnose(draws)
        ess, enough = diagnostics.ess_bulk.min(), not shortfalls(diagnostics, list(case.priors), 0)
        chains = {"r_hat": float(diagnostics.r_hat.max())}
    same_density = facts["density_gap"] < DENSITY_TOLERANCE
    checks = {
        "wrong density": same_density,
        "not converged": enough and facts.get("own_verdict", True),
        "off the reference": reference is None or close(**figures),
    }
    faults = [fault for fault, passed in checks.items() if not passed]
    excused = bool(faults) and credited and same_density
    if excused:
        ess = max(ess, sum(diagnose(chain[None]).ess_bulk for chain in draws).min())
    return facts | {
        "ess": float(ess),
        **chains,
        **figures,
        "faults": faults,
        "credited": excused,
        "rate": float(ess) / facts["seconds"] if excused or not faults else 0.0,
    }
