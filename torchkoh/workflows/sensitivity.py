"""Global sensitivity analysis: which parameters an output depends on, and which can be fixed."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchkoh.analysis.sobol import advise, decompose, doubts, tabulate
from torchkoh.arrays import CPU, Array, as_array, as_tensor
from torchkoh.calibration import Calibration
from torchkoh.data.dataset import Dataset
from torchkoh.data.inputs import shown
from torchkoh.data.points import distinct_histories, rows_among
from torchkoh.data.reading import as_table
from torchkoh.data.runs import points_outside, priors_outside
from torchkoh.errors import (
    InputError,
    is_number,
    listing,
    require_count,
    require_flag,
    require_positive,
    require_seed,
    warn,
)
from torchkoh.findings import Finding
from torchkoh.gp.settings import Surrogate
from torchkoh.model.definition import Model
from torchkoh.model.probing import choose_caller
from torchkoh.parameters.joint import joint_priors
from torchkoh.parameters.space import ParameterSpace
from torchkoh.posterior.posterior import Posterior
from torchkoh.runs.design import read_experiments
from torchkoh.simulators.base import Prepared
from torchkoh.simulators.emulator import RunsEmulator
from torchkoh.simulators.statement import Fitted, make_runs, surrogate_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BATCH = 1024
_MOST_RUN_POINTS = 200
_SAMPLES = (4096, 16384, 65536)
_MARGIN = 0.01


def _read_points(model: Model, inputs: Any) -> tuple[Model, Dataset]:
    if not model.inputs and inputs is not None and not (isinstance(inputs, Mapping) and not inputs):
        raise InputError("The model has no inputs. Leave inputs out, or name them in Model(inputs=[...]).")
    if model.inputs and inputs is None:
        raise InputError(
            f"The indices depend on the inputs {listing(model.inputs)}. Give their values, as in "
            f"inputs={{{model.inputs[0]!r}: [1.0, 2.0]}}, or pass a Calibration to use the measured ones."
        )
    return read_experiments(model, inputs if model.inputs else None, what="inputs")


def _require_independent(model: Model) -> None:
    if not model._priors:
        raise InputError("Every parameter is fixed, so nothing varies. Give a parameter a prior.")
    if tied := [name for _, names in joint_priors(model.parameters) if len(names) > 1 for name in names]:
        raise InputError(
            f"Sobol indices need independent parameters, but {listing(tied)} have a joint prior. Analyse a model that "
            "gives each a prior of its own, or whose function computes them from independent ones."
        )
    if model.constraint is not None and not np.array_equal(
        model._spread_sets(), model._with(constraint=None)._spread_sets()
    ):
        raise InputError(
            "Sobol indices need independent parameters, but the constraint ties them together. Analyse a model whose "
            "priors meet it everywhere, or that takes a ratio or a difference as a parameter."
        )


def _emulator_of_runs(
    model: Model, inputs: Any, simulations: Any, settings: Surrogate
) -> tuple[RunsEmulator, list[Finding]]:
    from torchkoh.simulators.choosing import emulator_of_runs  # A function needs no GPyTorch.

    if simulations is None or is_number(simulations):
        model, settings, simulations = make_runs(*_read_points(model, inputs), simulations, settings)
    elif not model._inputs_open and (inputs is not None or not model.inputs):
        model = _read_points(model, inputs)[0]  # Refuse bad inputs before the surrogate is fitted.
    return emulator_of_runs(model, as_table(simulations, "simulations"), settings)


def _frozen(posterior: Posterior) -> RunsEmulator | None:
    """A calibration's emulator. Unless its hyperparameters are settled, they are fitted to the runs."""
    if posterior.emulator is None or posterior.emulator.frozen is not None:
        return posterior.emulator
    from torchkoh.simulators.choosing import make_emulator

    return make_emulator(posterior.emulator.problem, ParameterSpace(posterior.device), Prepared(fit="modular"))


def _response(
    model: Model, emulator: RunsEmulator | None, parts: list[Tensor], logged: Sequence[int]
) -> tuple[Callable[[Tensor], Tensor], Array | None, list[Finding]]:
    """Return the map from all the parameters to outputs, its mean squared error if it is a surrogate, and warnings.

    Each of the `parts` of the points has a call of its own. A surrogate gives the logarithm of the `logged` outputs.
    """
    if emulator is None:
        caller, notes = choose_caller(model, max(parts, key=len))
        return (lambda parameters: torch.cat([caller(own, parameters) for own in parts], 2)), None, notes
    runs, means = emulator.problem.runs, [emulator.mean_at(own) for own in parts]
    varied = [list(model.parameters).index(name) for name in runs.varied]
    errors = np.array([np.square(own.errors).mean() for own in emulator.left_out(parts[0][:1, :0])])
    errors[list(logged)] *= np.nanmean(np.exp(2 * runs.outputs[:, list(logged)]), axis=0)

    def respond(parameters: Tensor) -> Tensor:
        values = torch.cat([mean(parameters[:, varied]) for mean in means], 2)
        values[:, list(logged)] = values[:, list(logged)].exp()
        return values

    outside = points_outside(model.inputs, runs, as_array(torch.cat(parts)), "input points")
    return respond, errors, [*outside, *priors_outside(model, runs)]


def _choose_points(
    model: Model, dataset: Dataset | None, emulator: RunsEmulator | None, *, measured: bool
) -> tuple[list[Array], Array]:
    """Return the input points of each call, and which of all the points count for each output.

    A `measured` point counts once for each output that was measured there, or that was measured nowhere.
    """
    if dataset is None:
        assert emulator is not None
        runs = emulator.problem.runs
        points = np.unique(runs.inputs, axis=0)
        points = points[np.linspace(0, len(points) - 1, min(len(points), _MOST_RUN_POINTS)).round().astype(int)]
        parts = runs.known_histories if runs.histories else [points]
        return parts, np.ones((len(model.outputs), sum(map(len, parts))), dtype=bool)
    parts, places = [dataset.inputs], np.arange(len(dataset.inputs))
    if dataset.groups is not None:
        parts = distinct_histories(dataset.histories)
        places = np.asarray(rows_among(parts, dataset.inputs, dataset.members), dtype=int)
    wanted = np.zeros((len(model.outputs), sum(map(len, parts))), dtype=bool)
    for marks, present in zip(wanted, dataset.present, strict=True):
        rows = np.flatnonzero(present | ~present.any())
        if measured and not model.history:
            rows = rows[np.unique(dataset.inputs[rows], axis=0, return_index=True)[1]]
        marks[places[rows]] = True
    return parts, wanted


def sobol(
    model_or_calibration: Model | Calibration,
    inputs: Any = None,
    *,
    simulations: Any = None,
    surrogate: bool | Surrogate | None = None,
    second_order: bool = False,
    pointwise: bool = False,
    threshold: float = 0.01,
    samples: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """The share of each output's variance that each parameter causes, under the priors.

    Where there is a surrogate, its mean is analysed in place of the function. A parameter that differs between groups
    varies as it would for a new one.

    Args:
        model_or_calibration: What is analysed. Measured values, noise and discrepancy play no part.
        inputs: A table of one or more input points, or a list of tables. By default the measured ones, or else those of
            the runs. For a model with memory, each table is one history.
        simulations: For a `Model`: a table of its runs, how many to make, or an `Emulator`. It implies a surrogate.
        surrogate: For a `Model`: True or a `Surrogate`. It is always fitted to the runs alone.
        second_order: Whether to add `second[name]`, `second_lower[name]` and `second_upper[name]` for each
            parameter: its interaction with the row's. It nearly doubles the cost.
        pointwise: Whether each input point has rows of its own. Otherwise points are weighted by their variance.
        threshold: The total index below which a parameter is negligible.
        samples: The base sample, rounded up to a power of two. Each costs two evaluations and one per parameter.
            By default it grows from 4,096 to at most 65,536, until every interval is within 0.01 of its index.
        seed: The same seed gives the same table.
        progress: Whether a long analysis shows progress in a terminal.

    Returns:
        `output, parameter, first, total`, the 95% intervals of the sampling error (`first_lower, first_upper,
        total_lower, total_upper`) and `advice`: "fix" if the parameter is negligible for every output at every
        point, "keep" if it matters somewhere, and otherwise "unknown". An output that fails or is constant has
        NaN indices, and a warning names it.
    """
    second_order, pointwise = require_flag("second_order", second_order), require_flag("pointwise", pointwise)
    counts = _SAMPLES if samples is None else (require_count("samples", samples, 256),)
    seed = require_seed("seed", seed)
    require_flag("progress", progress)
    if require_positive("threshold", threshold) >= 1:
        raise InputError(f"threshold is a share of the variance, such as 0.01, and cannot be {threshold!r}.")
    if not isinstance(model_or_calibration, Model | Calibration):
        kind = type(model_or_calibration).__name__
        raise InputError(f"sobol needs a torchkoh.Model or a torchkoh.Calibration, not a {kind}.")
    dataset, emulator, device = None, None, CPU
    notes: list[Finding] = []
    model = model_or_calibration if isinstance(model_or_calibration, Model) else model_or_calibration.model
    logged: Sequence[int] = ()
    _require_independent(model)
    if isinstance(model_or_calibration, Calibration):
        if simulations is not None or surrogate is not None:
            raise InputError("A Calibration brings its own runs and surrogate. To use others, pass its .model.")
        posterior = model_or_calibration._posterior
        dataset, emulator, device = posterior.problem.dataset, _frozen(posterior), posterior.device
        logged = posterior.problem.observation.logged
    elif isinstance(simulations, Fitted):
        emulator = simulations._fitted
        model = simulations._reused(model, surrogate, True)[0]._with(_codings=emulator.problem.model._codings)
    elif (settings := surrogate_settings(model, simulations, surrogate)) is not None:
        emulator, notes = _emulator_of_runs(model, inputs, simulations, settings)
        model = emulator.problem.model
    if not (measured := dataset is not None and inputs is None and bool(model.inputs)):
        stated = inputs is not None or not model.inputs or emulator is None
        model, dataset = _read_points(model, inputs) if stated else (model, None)
    calls, wanted = _choose_points(model, dataset, emulator, measured=measured)
    points = np.vstack(calls)
    respond, error, response_notes = _response(model, emulator, [as_tensor(own, device) for own in calls], logged)

    def evaluate(unit: Array) -> Array:
        with torch.no_grad():
            parameters = as_tensor(model._parameters_at(unit), device)
            return np.concatenate([as_array(respond(batch)) for batch in parameters.split(_BATCH)])

    shape = (len(model.outputs), len(points))
    for count in counts:
        parts = decompose(
            evaluate, len(model._priors), shape, samples=count, second_order=second_order, seed=seed, progress=progress
        )
        if parts.margins(wanted, pointwise=pointwise).max() <= _MARGIN:
            break
    reasons, doubtful = doubts(model, parts, wanted, error, pointwise=pointwise)
    warn(dict.fromkeys([*notes, *response_notes, *reasons]))
    return tabulate(
        model,
        parts,
        advise(parts, wanted, doubtful, threshold),
        shown(model, model.inputs, points) if pointwise else None,
        wanted,
    )


def plot_sobol(table: pd.DataFrame) -> "Figure":
    """Bars of the first-order and total indices in a table from `sobol`, with a panel for each output and point."""
    from torchkoh.reporting.sobol_plot import plot_indices

    return plot_indices(table)
