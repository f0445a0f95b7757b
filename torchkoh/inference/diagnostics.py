"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), and the limits that a run must meet.

The values equal ArviZ's, except that draws which cannot be judged fail instead of giving NaN or a full sample size.
Importing ArviZ takes longer than many whole calibrations, which is why it is used only to test this module.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, special

from torchkoh.arrays import Array

_DIRECT_LAGS = 24
"""Up to this lag, plain sums of products are cheaper than a Fourier transform."""


@dataclass(frozen=True)
class Diagnostics:
    """Arrays with one entry for each unknown. The autocorrelation time is in draws."""

    ess_bulk: Array
    ess_tail: Array
    r_hat: Array
    autocorrelation_time: Array


def diagnose(draws: Array) -> Diagnostics:
    """Judge draws of shape (chain, draw, unknowns).

    An unknown with fewer than 4 draws, a non-finite draw or a chain that never moves gets an infinite R-hat and
    autocorrelation time, and effective sizes of zero.
    """
    chains, length, unknowns = draws.shape
    columns = (np.ascontiguousarray(draws[..., index], dtype=np.float64) for index in range(unknowns))
    bulk, tail, r_hat = np.array([_diagnose_one(column) for column in columns]).reshape(unknowns, 3).T
    time = np.divide(chains * length, bulk, out=np.full(unknowns, math.inf), where=bulk > 0)
    return Diagnostics(bulk, tail, r_hat, time)


def autocorrelation(draws: Array, lags: int) -> Array:
    """The chains' mean autocorrelation at lags 0 to `lags` - 1, of shape (unknowns, lags).

    A chain that never moves, or is not finite, counts as 1 at every lag. Lags beyond the chains' length are 0.
    """
    result = np.zeros((draws.shape[2], lags))
    known = min(lags, draws.shape[1])
    for index in range(draws.shape[2] if known else 0):
        column = np.ascontiguousarray(draws[..., index], dtype=np.float64)
        moving = column[_moves(column)]
        centred = moving - moving.mean(1, keepdims=True)
        centred /= np.abs(centred).max(1, keepdims=True)
        centred /= np.sqrt(np.square(centred).sum(1, keepdims=True))
        result[index, :known] = (_lagged_products(centred, known) + len(column) - len(moving)) / len(column)
    return result


def _moves(column: Array) -> Array:
    """Which chains are finite and take more than one value."""
    low, high = column.min(1), column.max(1)
    return np.asarray(np.isfinite(low) & np.isfinite(high) & (low < high))


def _diagnose_one(column: Array) -> tuple[float, float, float]:
    chains, length = column.shape
    if not chains or length < 4 or not _moves(column).all():
        return 0.0, 0.0, math.inf
    half = length // 2
    halves = (np.delete(column, half, axis=1) if length % 2 else column).reshape(2 * chains, half)
    order = halves.argsort(axis=None)
    ordered = halves.take(order)

    # Distances from the median are two sorted runs, which a stable sort merges in linear time.
    middle = halves.size // 2
    distances = np.abs(ordered - (ordered[middle - 1] + ordered[middle]) / 2)
    distances[:middle] = distances[:middle][::-1]
    merged = distances.argsort(kind="stable")
    sources = np.concatenate([order[:middle][::-1], order[middle:]])
    folded = _Spread(_normal_scores(distances.take(merged), sources.take(merged)).reshape(halves.shape))
    bulk = _Spread(_normal_scores(ordered, order).reshape(halves.shape))

    if length % 2:  # The middle draws belong to neither half, but count towards the quantiles.
        ordered = np.sort(np.concatenate([ordered, column[:, half]]), kind="stable")
    cuts = (ordered[(len(ordered) - 1) * percent // 100] for percent in (5, 95))
    tail = min(_Spread((halves <= cut).astype(np.float64)).effective_size() for cut in cuts)
    return bulk.effective_size(), tail, max(bulk.r_hat(), folded.r_hat())


@lru_cache(maxsize=2)
def _score_table(count: int) -> Array:
    """Blom's normal scores for the ranks 1, 1.5, ..., count."""
    lower = special.ndtri((np.arange(count) / 2 + 0.625) / (count + 0.25))
    return np.concatenate([lower, -lower[-2::-1]])


def _normal_scores(ordered: Array, places: Array) -> Array:
    """Score sorted values, giving ties their average rank, and put each score back in its place."""
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    scores = np.empty(len(ordered))
    scores[places] = _score_table(len(ordered)).take(edges[:-1] + edges[1:] - 1).repeat(np.diff(edges))
    return scores


def _lagged_products(centred: Array, lags: int) -> Array:
    """The sum over chains and draws of x[t] x[t + lag], for each lag below `lags`."""
    size = fft.next_fast_len(centred.shape[1] + lags, real=True)
    spectrum = fft.rfft(centred, size).view(np.float64)
    power = np.einsum("cf,cf->f", spectrum, spectrum)
    return np.asarray(fft.irfft(power[::2] + power[1::2], size)[:lags])


class _Spread:
    """The variances within and between half chains (chain, draw), which are centred in place."""

    def __init__(self, halves: Array) -> None:
        self.length = halves.shape[1]
        means = halves.mean(1, keepdims=True)
        halves -= means
        self.centred = halves
        variance = self._covariance(0)
        self.within = variance * self.length / (self.length - 1)
        self.pooled = variance + float(means.var(ddof=1))
        self.stuck = self.within <= 1e-20 * self.pooled

    def _covariance(self, lag: int) -> float:
        early, late = self.centred[:, : self.length - lag], self.centred[:, lag:]
        return float(np.einsum("ct,ct->", early, late)) / self.centred.size

    def _correlation(self, covariance: Array | float) -> Array:
        return np.asarray(1 - (self.within - covariance) / self.pooled)

    def r_hat(self) -> float:
        return math.inf if self.stuck else math.sqrt(self.pooled / self.within)

    def _correlations(self) -> Array:
        """Pairs of autocorrelations, up to the first pair whose sum is not positive."""
        most = 2 * max((self.length - 1) // 2, 1)
        direct = [1.0, float(self._correlation(self._covariance(1)))]
        # Go on only while a geometric decay would be lost in the noise before the direct lags run out.
        while len(direct) < min(most, _DIRECT_LAGS) and direct[-2] + direct[-1] > 0 and direct[1] < 0.7:
            direct += [float(self._correlation(self._covariance(len(direct) + step))) for step in (0, 1)]
        pairs = np.reshape(direct, (-1, 2))
        for lags in (2 * (most // 16), most):
            if lags > pairs.size and pairs.sum(1).min() > 0:
                pairs = self._correlation(_lagged_products(self.centred, lags) / self.centred.size).reshape(-1, 2)
                pairs[0, 0] = 1
        ended = pairs.sum(1) <= 0
        return pairs[: ended.argmax() + 1] if ended.any() else pairs

    def effective_size(self) -> float:
        """The estimate from Geyer's initial monotone sequence."""
        if self.stuck:
            return 0.0
        pairs = self._correlations()
        sums = pairs.sum(1)
        last = pairs[-1, 0] if sums[-1] >= 0 else max(pairs[-1, 0], 0)
        time = 2 * np.minimum.accumulate(sums[:-1]).sum() - 1 + last
        return float(self.centred.size / max(time, 1 / math.log10(self.centred.size)))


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


def convergence_progress(diagnostics: Diagnostics, ess: int) -> float:
    """The share of the needed draws that has been made, by the test that is furthest from passing."""
    bulk, tail = diagnostics.ess_bulk.min() / max(ess, LEAST_BULK_ESS), diagnostics.ess_tail.min() / LEAST_TAIL_ESS
    return float(min(bulk, tail, (R_HAT_LIMIT - 1) / max(diagnostics.r_hat.max() - 1, 1e-9)))


def convergence_figures(diagnostics: Diagnostics) -> dict[str, float]:
    return {"ess": float(diagnostics.ess_bulk.min()), "r_hat": float(diagnostics.r_hat.max())}
