"""Calibrating in rounds, each of which rules out more of the parameters and spends its runs on the rest."""

import copy
import itertools
import json
import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.analysis.history_matching import plausible
from torchkoh.analysis.surrogate_checks import is_settled, surrogate_widening, widens
from torchkoh.calibration import Calibration
from torchkoh.data.reading import as_table
from torchkoh.data.region import Region
from torchkoh.data.runs import Runs, points_outside, priors_outside, table_of_runs
from torchkoh.data.spreadsheet import write_table
from torchkoh.errors import CalibrationWarning, InputError, require_count, require_flag, require_seed, warn
from torchkoh.files import as_path, write_text
from torchkoh.findings import Finding
from torchkoh.inference.adaptive import tempering
from torchkoh.inference.adaptive.tuning import budget_of
from torchkoh.inference.fit import Fit
from torchkoh.inference.session import Draws, Sampler, Session
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.problem import Problem, scales_of
from torchkoh.result import Result
from torchkoh.runs.campaign import Campaign
from torchkoh.runs.design import read_design
from torchkoh.runs.executors import check_executor
from torchkoh.runs.running import runner_of
from torchkoh.runs.store import open_store
from torchkoh.simulators.emulator import training_problem
from torchkoh.simulators.statement import checked_runs
from torchkoh.workflows.planning import propose_runs, require_batch

_DRAFT_ESS = 200
"""That of a calibration which only places the next runs."""
_MOST_ROUNDS = 10
"""If neither the rounds nor the calls are limited."""
_RUNS_PER_DIMENSION = 5
"""In a round, by default. A narrowed surrogate of curves keeps at least as many, and one more dimension's."""
_POINTS_KEPT_PER_DIMENSION = 20
_REACH = 1.5
"""Runs within this many radii of the region are kept."""
_BASIS_SHARE = 1 - 1e-7
"""What a default basis holds once runs gather at the posterior, where truncation would otherwise be the main error."""


@dataclass(frozen=True)
class _Draft(Sampler):
    """The default sampler's tempering alone. Its particles place runs as well as converged draws, and cost far less."""

    _batched = True

    def sample(self, session: Session) -> Draws:
        budget = budget_of(session)
        populations = [tempering.start(session, budget.particles) for _ in range(2)]
        for population in populations:
            tempering.temper(session, population, budget, straighten=False)
        points = np.stack([session.generator.permutation(own.particles.points) for own in populations])
        return Draws(points, problems=["This draft serves only to place runs."])


def _calls(problem: Problem) -> tuple[int, int]:
    """How many calls of the model the runs have taken, and how many one more takes."""
    from torchkoh.analysis.next_runs import calls_of_a_curve  # Only a surrogate needs GPyTorch.

    runs = problem.runs
    assert runs is not None
    rows = len(runs.outputs) + (0 if runs.failed is None else len(runs.failed))
    grids = calls_of_a_curve(problem) if runs.gridded else [runs.inputs[:1]]
    return rows // sum(map(len, grids)) * len(grids), len(grids)


def _narrowed(runs: Runs, region: Region | None, multiple: int) -> Runs:
    """Nothing is ruled out unless that frees the surrogate of some runs."""
    if region is None:
        return runs
    narrowed, run_of_rows = replace(runs, region=region), runs.run_of_rows
    radii = region.radius(narrowed.bounded(runs.parameters))
    least = multiple * (_RUNS_PER_DIMENSION if runs.gridded else _POINTS_KEPT_PER_DIMENSION) * (runs.dimension + 1)
    ordered = np.sort(radii[np.unique(run_of_rows, return_index=True)[1]])
    used = radii <= max(_REACH, ordered[:least][-1]) * (1 + 1e-9)
    enough = (~np.isnan(runs.outputs[used])).sum(0).min() >= least / 2
    return replace(narrowed, used=used) if enough and not used.all() else runs


def _read_with_notes(problem: Problem, table: pd.DataFrame) -> tuple[Runs, list[Finding]]:
    model, measured = problem.model, problem.dataset.inputs
    assert problem.runs is not None and problem.surrogate is not None
    runs, notes = checked_runs(model, as_table(table, "runs"), problem.surrogate)
    runs = replace(runs, histories=problem.runs.histories)
    return runs, [*notes, *points_outside(model.inputs, runs, measured, "measurements"), *priors_outside(model, runs)]


def _refitted(problem: Problem, draft: Fit, runs: Runs) -> Fit:
    """The draft's draws, beside a surrogate of these runs."""
    problem = replace(problem, runs=runs, numerics=replace(problem.numerics, basis_share=_BASIS_SHARE))
    own = problem.training
    assert own is not None
    training = training_problem(own.model, own.runs, own.settings, own.numerics, standardize=own.standardize)
    posterior = Posterior(replace(problem, scales=scales_of(problem.dataset, training)), draft.posterior.device)
    draws = posterior.space.sample(len(draft.flat), np.random.default_rng(0))
    for column, name in enumerate(posterior.space.names):
        if name in draft.names:
            draws[:, column] = draft.flat[:, draft.names.index(name)]
    return replace(draft, posterior=posterior, values=draws[None], memory={})


def _with_more_runs(calibration: Calibration, draft: Fit, more: pd.DataFrame, region: Region | None) -> Calibration:
    """Few runs keep the surrogate local, but several modes or a wide region need more. The less widening wins."""
    problem = calibration._posterior.problem
    assert problem.runs is not None and problem.surrogate is not None
    table, region = table_of_runs(problem.model, problem.runs), None if problem.surrogate.fit == "joint" else region
    stale = {note.code for note in _read_with_notes(problem, table)[1]}
    runs, notes = _read_with_notes(problem, pd.concat([table, more], ignore_index=True))
    near, wider = (_narrowed(runs, region, multiple) for multiple in (1, 2))
    best = _refitted(problem, draft, near)
    if near.used is not None and (wider.used is None or wider.used.sum() > near.used.sum()) and widens(best):
        wider = replace(near, used=np.ones_like(near.used)) if wider.used is None else wider
        best = min(best, _refitted(problem, draft, wider), key=lambda own: surrogate_widening(own).max())
    enlarged = copy.copy(calibration)
    enlarged._posterior = best.posterior
    enlarged._notes = [*(note for note in calibration._notes if note.code not in stale), *notes]
    return enlarged


def _stored_region(path: Path) -> Region | None:
    try:
        stored = json.loads(path.read_bytes())
        return Region(tuple(stored["names"]), np.array(stored["centres"], float), np.array(stored["maps"], float))
    except FileNotFoundError:
        return None
    except (OSError, ValueError, TypeError, KeyError):
        raise InputError(
            f"{path} is damaged. Delete its folder and those of later rounds; the runs are kept."
        ) from None


def _plan(result: Result, count: int, seed: int, folder: Path | None) -> tuple[pd.DataFrame, Region | None]:
    """A stored plan is kept, since one made again on other hardware could differ and waste its runs."""
    if folder is None:
        return propose_runs(result, count, seed=seed), plausible(result._fit).region
    if not (path := folder / "proposed.csv").exists():
        design, region = _plan(result, count, seed, None)
        assert region is not None
        content = {"names": region.names, "centres": region.centres.tolist(), "maps": region.maps.tolist()}
        write_text(folder / "region.json", json.dumps(content))
        write_table(design, path)
    return read_design(result._fit.posterior.problem.model, path), _stored_region(folder / "region.json")


@dataclass(frozen=True)
class Rounds:
    """The limits of the loop, as `calibrate_adaptively` describes them."""

    rounds: int | None = None
    runs_per_round: int | None = None
    max_calls: int | None = None

    def __post_init__(self) -> None:
        for name, stated in vars(self).items():
            if stated is not None:
                object.__setattr__(self, name, require_count(name, stated))

    def _count(self, problem: Problem, number: int) -> int:
        """How many runs round `number` may make."""
        assert problem.runs is not None
        count, (made, each) = self.runs_per_round or _RUNS_PER_DIMENSION * problem.runs.dimension, _calls(problem)
        if number == (self.rounds or (None if self.max_calls else _MOST_ROUNDS)):
            return 0
        return count if self.max_calls is None else max(min(count, (self.max_calls - made) // each), 0)

    def spend(
        self,
        calibration: Calibration,
        *,
        method: str | Sampler,
        seed: int,
        folder: Path | None,
        executor: Any,
        workers: int | None,
        progress: bool,
    ) -> tuple[Calibration, int]:
        """Return the calibration with the runs of all rounds, and how many rounds there were."""
        require_batch(calibration._posterior.problem, "runs_per_round", self.runs_per_round or 1)
        runner_of(model := calibration.model)
        method = _Draft() if method == "auto" else method
        for number in itertools.count():
            if not (count := self._count(problem := calibration._posterior.problem, number)):
                break
            own = None if folder is None else folder / f"round-{number}"
            with warnings.catch_warnings():  # Only the last calibration's doubts still stand.
                warnings.simplefilter("ignore", CalibrationWarning)
                draft = calibration.run(
                    method, ess=_DRAFT_ESS, seed=seed + number, directory=own and own / "draft", progress=progress
                )
            if draft.settings["stopped"]:
                raise KeyboardInterrupt
            if self.rounds is None and not (own and (own / "proposed.csv").exists()) and is_settled(draft._fit):
                break
            design, region = _plan(draft, count, seed + number, own)
            held = len(design.drop_duplicates(list(model.parameters)) if problem.basis else design)
            # A round that an earlier budget cut short stays short.
            if own is not None and held != count and (held > count or self.max_calls is None):
                raise InputError(
                    f"{own / 'proposed.csv'} holds {held} runs. Set runs_per_round to that, or use another directory."
                )
            campaign = Campaign(model, design, open_store(folder / "runs") if folder else None, retry_failed=False)
            campaign.complete(executor, workers, progress=progress)
            if campaign.unmade:  # They would pass for failed. A round may fail entirely, though.
                raise InputError(" ".join(campaign.verdict()))
            causes = [run.cause for run in campaign.runs.values() if run.cause is not None]
            warn(f"{len(causes)} proposed run(s) failed, the first with: {cause}" for cause in causes[:1])
            calibration = _with_more_runs(calibration, draft._fit, campaign.table(), region)
        return calibration, number


def calibrate_adaptively(
    calibration: Calibration,
    *,
    rounds: int | None = None,
    runs_per_round: int | None = None,
    max_calls: int | None = None,
    method: str | Sampler = "auto",
    ess: int = 2000,
    seed: int = 0,
    directory: str | os.PathLike[str] | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Result:
    """In each round calibrate, rule out what cannot fit, run the model in the rest, and fit the surrogate there.

    Args:
        calibration: One with a surrogate and a model that can be run. It is not changed.
        rounds: How many batches of runs to add. By default, until the surrogate no longer widens the posterior or
            `max_calls` is reached, and without that at most 10.
        runs_per_round: The size of each; for curves, in parameter sets. By default 5 for each dimension of the
            surrogate. Small batches adapt better; large ones keep more workers busy.
        max_calls: The most calls of the model in all, with the calibration's own runs. Each history is a call.
        method: The engine of every calibration, as in `Calibration.run`.
        ess: The effective sample size of the result. The calibrations that only place runs are rough drafts.
        seed: Repeats the whole loop.
        directory: Where every run, design and calibration is kept. The same call resumes after a kill, and one with
            more `rounds` or `max_calls` carries on. Without it, nothing is kept.
        executor: What makes the runs, as in `simulate`.
        workers: How many local processes make them, as in `simulate`.
        progress: Whether to show progress on standard error.

    Returns:
        The last calibration's result. Its `runs` is the table of all runs.
    """
    if not isinstance(calibration, Calibration):
        raise InputError(f"calibration must be a Calibration, not {type(calibration).__name__}.")
    limits, ess, seed = Rounds(rounds, runs_per_round, max_calls), require_count("ess", ess), require_seed("seed", seed)
    workers, progress = check_executor(executor, workers), require_flag("progress", progress)
    folder = None if directory is None else as_path("directory", directory)
    last, number = limits.spend(
        calibration, method=method, seed=seed, folder=folder, executor=executor, workers=workers, progress=progress
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        own = folder and folder / f"round-{number}"
        result = last.run(method, ess=ess, seed=seed + number, directory=own, progress=progress)
    warn(result.warnings)
    return result
