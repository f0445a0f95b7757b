"""Telling the user, at its start, that a run will take long."""

import math
import time

import numpy as np

from torchkoh.errors import alert
from torchkoh.inference.adaptive.tuning import MANY, budget_of
from torchkoh.inference.session import Session
from torchkoh.model.probing import EVALUATIONS, LONG_SECONDS, in_words
from torchkoh.posterior.density import Density
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.structure import structure_of

_GRADIENT_COST = 3.0
"""That of an evaluation with its gradient, over that of one without."""
_LEAPFROGS = 3000
"""Roughly how many gradients each chain takes, when there are many unknowns."""
_TIMED_FROM = 10.0
"""The seconds that a run is estimated to take from its sizes, below which it is not worth timing an evaluation."""


def _cause(posterior: Posterior) -> str:
    problem, count = posterior.problem, len(posterior.space)
    if structure_of(problem) == "dense":
        size = max(
            solver.layout.sites.cells[0].numel() if solver.layout.sites.cells else solver.rank
            for solver in posterior.likelihood.solvers
        )
        remedies = [
            (
                problem.discrepancy is not None and problem.discrepancy.kind != "gp",
                "use Discrepancy(kind='gp'), which has a solver for long series",
            ),
            (problem.observation.known, "use Noise(autocorrelated=...) in place of the known covariance"),
            (posterior.simulator.prepared.fit == "joint", "use Surrogate(fit='modular')"),
            (
                problem.surrogate is not None and bool(problem.model._varying),
                "call the function directly if it is quick",
            ),
        ]
        if size > problem.numerics.dense_series or posterior.simulator.prepared.fit == "joint":
            ways = "".join(f", or {text}" for applies, text in remedies if applies)
            rows = size + posterior.simulator.rank
            return f"Each factorises a covariance of {rows:,} rows. Average neighbouring measurements{ways}."
    if posterior.space.having("latent").sum() > count / 2:
        return "Student-t noise adds an unknown for each value here. Average the measurements, or use Gaussian noise."
    if posterior.emulator is None:
        return (
            f"Each covers {len(problem.dataset.inputs):,} rows and calls the model for "
            f"{posterior.simulator.calls:,} group(s). "
            "Write it for whole batches in torch or numpy, average the measurements, or use a surrogate with "
            "simulations=100."
        )
    return "Each predicts from all the surrogate's runs. Lower Surrogate(inducing=...), or average the measurements."


def warn_if_long(session: Session) -> None:
    """The clock decides only whether to speak. A function that is slow by itself was reported when it was probed."""
    density, budget = session.density, budget_of(session)
    posterior, many = density._posterior, density.dimension > MANY
    evaluations = float(EVALUATIONS * max(session.ess / 2000, 0.5) * max(density.dimension / 5, 1))
    if many:
        evaluations = budget.chains * _LEAPFROGS * (_GRADIENT_COST if density.differentiable else 2 * density.dimension)
    simulator = posterior.simulator
    if not many and simulator.calls == 1 and structure_of(posterior.problem) == "diagonal":
        return
    if posterior.emulator and evaluations * density._cost < 1e6 * _TIMED_FROM:
        return
    trial, seconds = Density(posterior, session._pause), math.inf
    points = 0.1 * np.random.default_rng(0).standard_normal(
        (min(posterior.workload.batch, 32 if simulator.batched else 2), density.dimension)
    )
    for _ in range(2):  # The first may compile, or fill caches.
        start = time.perf_counter()
        trial(points)
        if (seconds := min(seconds, (time.perf_counter() - start) / len(points))) * evaluations <= LONG_SECONDS:
            return
    alert(
        f"This run may take about {in_words(seconds * evaluations)}: some {evaluations:,.0f} evaluations of "
        f"{seconds * 1e3:.2g} ms, for {density.dimension:,} unknowns. {_cause(posterior)}"
    )
