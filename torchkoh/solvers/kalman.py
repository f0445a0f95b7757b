"""Compiled Kalman filters and smoothers along one input, for a Matérn process plus noise that may drift.

The process has 1 to 3 states (Hartikainen and Särkkä 2010), each scaled to be of order 1, and drifting noise has one
more. The backward pass is that of Durbin and Koopman (2012, chapter 4). A value with an infinite variance is one that
was not measured.
"""

import math
from typing import Any

import numpy as np

from torchkoh.compiling import compiled

_SAME_GAP = 1e-9
_SETTLED = 1e-13
"""Once the gains change by less than this from one value to the next, they serve for as long as the values are alike.
"""


@compiled
def _transition(move: Any, gap: float, length: float, noise_length: float, order: int) -> None:
    """The exponential of the companion matrix of (s + 1) to the power of the order, and the decay of the noise."""
    move[:] = 0.0
    if order:
        step = min(gap * math.sqrt(2.0 * order - 1.0) / length, 200.0)
        decay = math.exp(-step)
        once, twice = decay * step, decay * step * step / 2
        if order == 1:
            move[0, 0] = decay
        elif order == 2:
            move[0, 0], move[0, 1], move[1, 0], move[1, 1] = decay + once, once, -once, decay - once
        else:
            move[0, 0], move[0, 1], move[0, 2] = decay + once + twice, once + 2 * twice, twice
            move[1, 0], move[1, 1], move[1, 2] = -twice, decay + once - 2 * twice, once - twice
            move[2, 0], move[2, 1], move[2, 2] = twice - once, 2 * twice - 3 * once, decay - 2 * once + twice
    if len(move) > order:
        move[order, order] = math.exp(-min(gap / noise_length, 200.0))


@compiled
def _gains(cells: Any, outputs: Any, extra: Any, sizes: Any, order: int, moves: Any, vectors: Any, source: Any) -> None:
    """Fill in what the filter needs at each value, apart from the values.

    `cells` has the gap before each value, its noise factor and the envelope. `sizes` has each output's sd and length,
    and those of its noise. Row `source[i]` of `moves` is the transition to value i. That of `vectors` has the weights
    by which it sees the states, the gains, the first state's covariances, and then the innovation's inverse sd.
    """
    size = moves.shape[1]
    stationary, covariance, half = np.eye(size), np.eye(size), np.eye(size)
    if order == 3:
        stationary[1, 1], stationary[0, 2], stationary[2, 0] = 1 / 3, -1 / 3, -1 / 3
    last, settled = 0, False
    for i in range(len(outputs)):
        gap, output = cells[i, 0], outputs[i]
        same = i > 0 and gap < math.inf and abs(gap - cells[last, 0]) <= _SAME_GAP * gap
        if (
            same
            and settled
            and cells[i, 1] == cells[last, 1]
            and cells[i, 2] == cells[last, 2]
            and extra[i] == extra[last]
        ):
            source[i] = last
            continue
        move, own = moves[i], vectors[i]
        _transition(move, gap, sizes[1, output], sizes[3, output], order)
        for a in range(size):
            for b in range(size):
                total = 0.0
                for c in range(size):
                    total += move[a, c] * (covariance[c, b] - stationary[c, b])
                half[a, b] = total if gap < math.inf else 0.0
        for a in range(size):
            own[0, a] = 0.0
            for b in range(a + 1):
                total = stationary[a, b]
                for c in range(size):
                    total += half[a, c] * move[b, c]
                covariance[a, b] = covariance[b, a] = total
        noise, variance = sizes[2, output] * cells[i, 1], extra[i]
        if order:
            own[0, 0] = sizes[0, output] * cells[i, 2]
        if size > order:
            own[0, order] = noise
        else:
            variance += noise * noise
        for a in range(size):
            total = 0.0
            for b in range(size):
                total += covariance[a, b] * own[0, b]
            half[0, a], own[2, a] = total, covariance[0, a]
            variance += total * own[0, a]
        own[3, 0], settled = 1 / math.sqrt(variance), same
        for a in range(size):
            own[1, a] = half[0, a] / variance
            settled = settled and abs(own[1, a] - vectors[last, 1, a]) <= _SETTLED * abs(own[1, a])
            for b in range(size):
                covariance[a, b] -= own[1, a] * half[0, b]
        settled = settled and abs(own[3, 0] - vectors[last, 3, 0]) <= _SETTLED * own[3, 0]
        source[i] = last = i


@compiled
def forwards(
    cells: Any, outputs: Any, extra: Any, sizes: Any, order: int, size: int, columns: Any, colour: bool
) -> Any:
    """Whiten columns (batch, n, count), or with `colour` do the inverse. Also return the innovations' inverse sds."""
    batch, count, width = columns.shape
    moves, vectors, source = np.empty((count, size, size)), np.zeros((count, 4, size)), np.zeros(count, np.int64)
    result, inverse_sds = np.empty((batch, count, width)), np.empty((batch, count))
    state, ahead = np.zeros((width, size)), np.zeros(size)
    for member in range(batch):
        _gains(cells, outputs, extra[member % len(extra)], sizes[member], order, moves, vectors, source)
        for i in range(count):
            own = source[i]
            inverse_sds[member, i] = inverse_sd = vectors[own, 3, 0]
            for j in range(width):
                expected = 0.0
                for a in range(size):
                    total = 0.0
                    for b in range(size):
                        total += moves[own, a, b] * state[j, b]
                    ahead[a] = total if cells[i, 0] < math.inf else 0.0
                    expected += vectors[own, 0, a] * ahead[a]
                innovation = columns[member, i, j] / inverse_sd if colour else columns[member, i, j] - expected
                result[member, i, j] = expected + innovation if colour else innovation * inverse_sd
                for a in range(size):
                    state[j, a] = ahead[a] + vectors[own, 1, a] * innovation
    return result, inverse_sds


@compiled
def backwards(
    cells: Any, outputs: Any, extra: Any, sizes: Any, order: int, size: int, whitened: Any, smooth: bool
) -> Any:
    """Apply the transpose of whitening, and give the diagonal of the precision.

    With `smooth`, give instead the process's mean for each column and its variance, at every value.
    """
    batch, count, width = whitened.shape
    moves, vectors, source = np.empty((count, size, size)), np.zeros((count, 4, size)), np.zeros(count, np.int64)
    result, diagonal = np.zeros((batch, count, width)), np.empty((batch, count))
    state, ahead, weighted = np.zeros((width, size)), np.zeros(size), np.zeros(size)
    information, half = np.zeros((size, size)), np.zeros((size, size))
    for member in range(batch):
        _gains(cells, outputs, extra[member % len(extra)], sizes[member], order, moves, vectors, source)
        for i in range(count if smooth else 0):
            move, own = moves[source[i]], vectors[source[i]]
            for j in range(width):
                innovation = whitened[member, i, j] / own[3, 0] if own[3, 0] else 0.0
                for a in range(size):
                    total = 0.0
                    for b in range(size):
                        total += move[a, b] * state[j, b]
                    ahead[a] = total if cells[i, 0] < math.inf else 0.0
                result[member, i, j] = own[0, 0] * ahead[0]
                for a in range(size):
                    state[j, a] = ahead[a] + own[1, a] * innovation
        for i in range(count - 1, -1, -1):
            if i == count - 1 or cells[i + 1, 0] == math.inf:
                state[:], information[:] = 0.0, 0.0
            move, own = moves[source[i]], vectors[source[i]]
            precision, explained = own[3, 0] ** 2, 0.0
            for a in range(size):
                total = 0.0
                for b in range(size):
                    total += information[a, b] * own[1, b]
                weighted[a] = total
                precision += total * own[1, a]
            for a in range(size):
                for b in range(size):
                    information[a, b] += own[0, a] * (precision * own[0, b] - weighted[b]) - weighted[a] * own[0, b]
                    explained += own[2, a] * information[a, b] * own[2, b]
            diagonal[member, i] = own[0, 0] ** 2 * (own[2, 0] - explained) if smooth else precision
            for a in range(size):
                for b in range(size):
                    total = 0.0
                    for c in range(size):
                        total += information[a, c] * move[c, b]
                    half[a, b] = total
            for a in range(size):
                for b in range(size):
                    total = 0.0
                    for c in range(size):
                        total += move[c, a] * half[c, b]
                    information[a, b] = total
            for j in range(width):
                pull, later = whitened[member, i, j] * own[3, 0], 0.0
                for a in range(size):
                    pull -= own[1, a] * state[j, a]
                for a in range(size):
                    ahead[a] = state[j, a] + own[0, a] * pull
                    later += own[2, a] * ahead[a]
                result[member, i, j] += own[0, 0] * later if smooth else pull
                for a in range(size):
                    total = 0.0
                    for b in range(size):
                        total += move[b, a] * ahead[b]
                    state[j, a] = total
    return result, diagonal
