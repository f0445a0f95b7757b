"""Finding the fastest way to call a function that still gives the right answer."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from statistics import median_low

import numpy as np
import torch
from torch import Tensor

from torchkoh.arrays import CPU, as_tensor
from torchkoh.errors import InputError, alert
from torchkoh.faults import MixedDevicesError, is_driver_error
from torchkoh.findings import Finding, caution
from torchkoh.model.caller import Caller
from torchkoh.model.calling import ARRAYS, SCALARS, Convention, Layout, Library, ShapeError
from torchkoh.model.definition import Model
from torchkoh.model.placement import Placement
from torchkoh.model.pool import WorkerPool, pack, worker_count

_BATCHED: dict[str, tuple[tuple[Library, bool], ...]] = {
    # Arguments that require gradients make numpy calls fail, which is how torch code is told from numpy code.
    "auto": (("torch", True), ("numpy", False), ("torch", False)),
    "torch": (("torch", False),),
    "numpy": (("numpy", False),),
}


def agree(first: Tensor, second: Tensor) -> bool:
    """Compare two (batch, outputs, n) evaluations, forgiving rounding but not a difference in what failed."""
    finite = first.isfinite() & second.isfinite()
    if not torch.equal(first.isfinite(), second.isfinite()):
        return False
    first, second = first.where(finite, 0), second.where(finite, 0)
    spread = (second - second.mean(-1, keepdim=True)).abs().amax(-1, keepdim=True)
    return bool(((first - second).abs() <= 1e-9 * second.abs() + 1e-6 * spread).all())


EVALUATIONS = 30_000
"""Roughly what a run with the default settings takes."""
LONG_SECONDS = 600.0
"""The user is told of a run that will take longer."""
CERTAIN_SECONDS = 10.0
"""A first call that is shorter than this may be importing or compiling, so a second one is awaited."""


def in_words(seconds: float) -> str:
    return f"{seconds / 3600:,.0f} hour(s)" if seconds >= 3600 else f"{seconds / 60:.0f} minutes"


class RuntimeEstimate:
    """Tells the user, from the times of the trial calls that gave values, that a run would take long."""

    def __init__(self) -> None:
        self._alone: list[float] = []
        self._batch: tuple[float, int] | None = None
        self._warned = False

    @property
    def slow(self) -> bool:
        """Whether trial calls are worth saving."""
        return bool(self._alone) and median_low(self._alone) * EVALUATIONS > LONG_SECONDS

    def record(self, caller: Caller, seconds: float, sets: int) -> None:
        if caller.batched:
            self._batch = seconds, sets
        else:
            self._alone.append(seconds)
        if len(self._alone) > 1 or seconds / sets > CERTAIN_SECONDS:
            self._judge(caller)

    def settle(self, caller: Caller) -> None:
        """Judge again, now that it is known whether batches are used."""
        self._batch = self._batch if caller.batched else None
        self._judge(caller)

    def _seconds_per_set(self) -> float:
        alone = median_low(self._alone) if self._alone else None
        if self._batch is None:
            return alone or 0.0
        seconds, sets = self._batch
        # What a batched call costs whatever its size is shared by thousands of sets in a run.
        return seconds / sets if alone is None else min(alone, (seconds - alone) / (sets - 1))

    def _judge(self, caller: Caller) -> None:
        seconds = self._seconds_per_set()
        if self._warned or not caller.model._priors or seconds * EVALUATIONS <= LONG_SECONDS:
            return
        workers = 1 if self._batch else worker_count(caller.model.workers)
        workers = workers if workers > 1 and pack(caller.calls) else 1
        if (total := seconds * EVALUATIONS / workers) > LONG_SECONDS:
            self._warned = True
            alert(
                f"The model takes {seconds:.2g} s for one parameter set, so the {EVALUATIONS:,} or so evaluations of "
                f"a run would take about {in_words(total)} in {workers} process(es). Use a surrogate, as "
                'in Calibration(..., simulations=100), or run(method="vbmc"), which needs a few hundred.'
            )


class _Probe:
    """Trial calls at a few parameter sets from the prior. They start on the CPU, so all devices call a model alike."""

    def __init__(self, model: Model, inputs: Tensor) -> None:
        # A batch as long as another axis would hide a transposed result.
        count = next(size for size in (7, 11, 13) if size not in (len(inputs), len(model.outputs)))
        self.model, self.inputs = model, inputs.to(CPU)
        self.parameters = as_tensor(model._trial_sets(count))
        self.errors: list[Exception] = []
        self.runtime = RuntimeEstimate()

    def attempt(self, library: Library, layout: Layout, *, tracked: bool = False) -> tuple[Caller, Tensor] | None:
        caller, parts = Caller(self.model, library, layout, divide=False), []
        for sets in self.parameters.split(len(self.parameters) if caller.batched else 1):
            start = time.perf_counter()
            try:
                with warnings.catch_warnings(), torch.enable_grad():
                    warnings.simplefilter("ignore")
                    parts.append(caller(*(part.clone().requires_grad_(tracked) for part in (self.inputs, sets))))
            except Exception as error:  # Any exception of the user's code only rules this convention out.
                if is_driver_error(error):
                    raise
                self.errors.append(error)
                return None
            if parts[-1].isfinite().any():
                self.runtime.record(caller, time.perf_counter() - start, len(sets))
        values = torch.cat(parts)
        if caller.first_error and not values.isfinite().any():
            self.errors.append(caller.first_error)
            return None
        if (refusal := self._always_complex(caller, values)) is not None:
            self.errors.append(refusal)
            return None
        return replace(caller, first_error=None, divide=True), values.detach()

    def _always_complex(self, caller: Caller, values: Tensor) -> ShapeError | None:
        """One of several outputs may be complex in the few rows in which it was not measured."""
        failed, forgiven = values.isnan().double().mean(-1), 0.5 * (len(self.model.outputs) > 1)
        for name, shares in zip(self.model.outputs, failed.T, strict=True):
            if name in caller.calls.complex_outputs and (shares > forgiven).all():
                return ShapeError(
                    f"The model returned complex values for {name!r} at every trial, but its measurements are real. "
                    f"If they are complex, give them in two columns, '{name}.real' and '{name}.imag', or in cells such "
                    "as 1+2j. Otherwise return what was measured, such as the magnitude or the real part, or narrow "
                    "the priors to where the model is real."
                )
        return None

    def first(self, conventions: Sequence[Convention]) -> tuple[Caller, Tensor] | None:
        return next(filter(None, (self.attempt(*convention) for convention in conventions)), None)

    def check(self, caller: Caller, values: Tensor) -> Caller:
        """Refuse a function that is random or that collapses its inputs, and see if its gradients are right."""
        self.runtime.settle(caller)
        if not self._repeats(caller, values):
            raise InputError(
                "The model gave two different answers for the same arguments. Fix its random seed, or calibrate it "
                "through runs with simulations=... and Surrogate(nugget='learned')."
            )
        if caller.spread_constant:
            ends = [replace(caller)(self.inputs[rows], self.parameters) for rows in (slice(1), slice(-1, None))]
            constant = (values == values[..., :1]).all(-1).all(0)
            if not all(agree(end[:, constant], values[:, constant, :1]) for end in ends):
                raise InputError(
                    f"The model returned one number for {len(self.inputs)} inputs, where shape ({len(self.inputs)},) "
                    "was expected. Return one value for each input, or pass kind='scalar' to call it point by point."
                )
        caller.differentiable = caller.library == "torch" and self._gradients_hold(caller, values)
        caller.pool = None if caller.batched else WorkerPool(self.model.workers)
        return caller

    def _repeats(self, caller: Caller, values: Tensor) -> bool:
        """Whether the same arguments give the same values. A slow function is spared most of these calls."""
        if not self.runtime.slow:
            return agree(caller(self.inputs, self.parameters), values)
        if caller.batched:  # It has already agreed with a separate call for each set.
            return True
        rows = values.isfinite().sum((1, 2)).argsort(descending=True, stable=True)[:2]
        return agree(caller(self.inputs, self.parameters[rows]), values[rows])

    def _gradients_hold(self, caller: Caller, values: Tensor) -> bool:
        """Compare autograd with central differences: code that detaches a tensor loses part of its gradient."""
        finite = values.isfinite()
        size = values.where(finite, 0).abs().amax(-1, keepdim=True).clamp_min(1e-300)
        generator = np.random.default_rng(0)
        weights = as_tensor(generator.uniform(0.5, 1.5, values.shape), values.device) / size
        step = (
            1e-5 * self.parameters.std(0) * as_tensor(generator.uniform(0.5, 1.5, self.parameters.shape), size.device)
        )

        def total(parameters: Tensor) -> Tensor:
            return (replace(caller)(self.inputs, parameters).where(finite, 0) * weights).sum((1, 2))

        try:
            with warnings.catch_warnings(), torch.enable_grad():
                warnings.simplefilter("ignore")
                tracked = self.parameters.clone().requires_grad_()
                terms = torch.autograd.grad(total(tracked).sum(), tracked)[0] * step
        except (RuntimeError, TypeError) as error:
            if is_driver_error(error):
                raise
            return False
        numerical = (total(self.parameters + step) - total(self.parameters - step)) / 2
        close = (terms.sum(1) - numerical).abs() <= 1e-3 * terms.abs().sum(1) + 1e-13 * values[0].numel()
        usable = finite.flatten(1).all(1)
        return bool(usable.any() and (usable & ~close).sum() <= usable.sum() // 5)


def placed(caller: Caller, inputs: Tensor) -> Caller:
    """The caller for a likelihood on the device of these inputs. A batched function goes there too, if it can."""
    if caller.library != "torch" or not caller.batched or caller.placement.device == str(inputs.device):
        return caller
    moved = replace(caller, placement=Placement(str(inputs.device)))
    sets, trial = as_tensor(caller.model._trial_sets(3), inputs.device), replace(moved, divide=False)
    try:
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.simplefilter("ignore")
            values = trial(inputs, tracked := sets.clone().requires_grad_(caller.differentiable))
            if caller.differentiable:
                torch.autograd.grad(values.sum(), tracked)
            return moved if agree(values.detach(), replace(caller)(inputs, sets).detach()) else caller
    except Exception as error:  # Any exception of the user's code only rules this device out.
        if is_driver_error(error):
            raise
        return caller


def choose_caller(model: Model, inputs: Tensor) -> tuple[Caller, list[Finding]]:
    """Return a checked way to call the model at these inputs, and warnings for the user."""
    if getattr(model.function, "_runs_only", False):
        raise InputError(
            "An external command is too slow to call at every step, so it is used through a surrogate of its runs. "
            "Pass Calibration(..., simulations=30), or a table from torchkoh.simulate as simulations=..."
        )
    probe = _Probe(model, inputs)
    for library, tracked in _BATCHED.get(model.kind, ()):
        if (batched := probe.attempt(library, "batch", tracked=tracked)) is None:
            continue
        separate = probe.first(((library, "single"), (library, "row")))
        if separate is not None and agree(batched[1], separate[1]):
            return probe.check(*batched), []
        if separate is None:
            continue
        caller = probe.check(*separate)
        cause = (
            "The model gives other values for a batch of parameter sets than for each set alone; look for a sum, "
            "cumsum, mean or index that runs over the first axis."
        )
        if model.kind != "auto":
            raise InputError(f"{cause} Apply it to the last axis, or pass kind='single'.")
        return caller, [caution("not_batched", f"{cause} It is called one set at a time, which is right but slow.")]
    found = None
    if model.kind in ("auto", "single"):
        probe.errors.clear()
        found = probe.first(ARRAYS)
    wrong_shape = next((error for error in probe.errors if isinstance(error, ShapeError)), None)
    if found is None and wrong_shape is None and model.kind not in ("torch", "numpy"):
        found = probe.first(SCALARS)
        wrong_shape = next((error for error in probe.errors if isinstance(error, ShapeError)), None)
    if found is not None:
        return probe.check(*found), []
    if wrong_shape is not None:
        raise InputError(str(wrong_shape)) from None
    for error in probe.errors:
        if isinstance(error, MixedDevicesError):
            raise error
    causes = dict.fromkeys(f"{type(error).__name__}: {error}".rstrip(".") for error in probe.errors)
    raise InputError(
        f"The model (kind={model.kind!r}) failed in every way that it was called, at parameter values from its "
        f"priors: {'; '.join(list(causes)[:3])}. Check the function, its kind and the priors. "
        "Inputs come in the table's order, repeats included."
    ) from probe.errors[0]
