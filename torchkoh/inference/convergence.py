"""The diagnostics that a run must pass."""

from collections.abc import Sequence

from torchkoh.inference.diagnostics import Diagnostics

R_HAT_LIMIT = 1.01
LEAST_BULK_ESS = 400
"""Below this, R-hat and the ESS are themselves too noisy to trust (Vehtari et al. 2021)."""
LEAST_TAIL_ESS = 200


def shortfalls(diagnostics: Diagnostics, names: Sequence[str], ess: int) -> list[str]:
    """Describe each test that fails, for its worst unknown."""
    found, worst = [], int(diagnostics.r_hat.argmax())
    if not diagnostics.r_hat[worst] < R_HAT_LIMIT:
        found.append(f"R-hat of {names[worst]!r} is {diagnostics.r_hat[worst]:.3f}, above {R_HAT_LIMIT}")
    for kind, sizes, needed in (
        ("bulk", diagnostics.ess_bulk, max(ess, LEAST_BULK_ESS)),
        ("tail", diagnostics.ess_tail, LEAST_TAIL_ESS),
    ):
        if not sizes.min() >= needed:
            found.append(f"the {kind} ESS of {names[int(sizes.argmin())]!r} is {sizes.min():.0f}, below {needed}")
    return found


def progress(diagnostics: Diagnostics, ess: int) -> float:
    """The share of the needed draws that has been made, by the test that is furthest from passing."""
    bulk, tail = diagnostics.ess_bulk.min() / max(ess, LEAST_BULK_ESS), diagnostics.ess_tail.min() / LEAST_TAIL_ESS
    return float(min(bulk, tail, (R_HAT_LIMIT - 1) / max(diagnostics.r_hat.max() - 1, 1e-9)))


def figures(diagnostics: Diagnostics) -> dict[str, float]:
    return {"ess": float(diagnostics.ess_bulk.min()), "r_hat": float(diagnostics.r_hat.max())}
