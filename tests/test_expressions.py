"""A constraint or a derived quantity is a function of one set of values, however it is evaluated."""

import numpy as np
import pytest
import torch

import torchkoh as koh
from torchkoh.parameters.expressions import Expression

VECTORS = {"k": ("k[0]", "k[1]")}


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda k: k[0] / k.sum(), lambda a, b: a / (a + b)),
        (lambda k: k[0] / torch.sum(k), lambda a, b: a / (a + b)),
        (lambda k: k[1] / np.linalg.norm(k), lambda a, b: b / np.hypot(a, b)),
        (lambda k: np.sort(k)[0], np.minimum),
        (lambda k: k[0] >= np.max(k), np.greater_equal),
        (lambda k: torch.exp(k[0]) * k[1], lambda a, b: np.exp(a) * b),
    ],
)
def test_a_reduction_over_a_vector_does_not_reach_across_the_draws(function, expected):
    first, second = np.random.default_rng(0).uniform(1, 2, (2, 4, 100))
    expression = Expression("It", function, ["k"], VECTORS)
    for rows in (slice(1), slice(None)):
        found = expression({"k[0]": first[rows], "k[1]": second[rows]}, first[rows].shape)
        np.testing.assert_allclose(found, expected(first[rows], second[rows]))


def test_a_constraint_on_a_share_of_a_sum_holds_for_each_set():
    model = koh.Model(
        lambda x, k: k[0] + k[1] * x,
        parameters={"k": [koh.Uniform(1, 2)] * 2},
        constraint=lambda k: k[0] / np.sum(k) < 0.5,
    )
    sets = model._spread_sets(2**10)
    assert len(sets) > 400 and (sets[:, 0] < sets[:, 1]).all()
