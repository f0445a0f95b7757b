"""Formulas are arithmetic, and nothing else."""

import math
import pickle
from contextlib import suppress

import numpy as np
import pytest
import scipy.special
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchkoh import InputError
from torchkoh.model.formula import FUNCTIONS, Formula

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def value(text, /, **values):
    return Formula({"y": text})(**values)["y"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * x^2 + 1", 19),
        ("-x^2", -9),
        ("2^x^2", 512),
        ("x ** -1", 1 / 3),
        (" 1e-1 * x\n + .5 + 007", 7.8),
        ("cos(pi) + ln(exp(x))", 2),
        ("where(x > 2, min(x, 1), 5) + (x <= 2)", 1),
        ("9^9^9^9", math.inf),
        ("1 / 0", math.inf),
        ("(1 < x <= 3) + 2 * (1 < x < 2) + 4 * (5 > 4 > x > 2)", 5),
        ("(x > 1 and x != 2) + 2 * (x == 3 and -x > 0) + 4 * (x < 0 or (x > 2) and 1)", 5),
        ("abs(x + 4j) + imag(conj(2j * x)) + real(exp(1j * pi)) + imag(x)", -2),
        ("1 / (1 + 1j * x)", 0.1 - 0.3j),
    ],
)
def test_arithmetic_is_read_as_a_scientist_writes_it(text, expected):
    assert value(text, x=3).item() == pytest.approx(expected)


@pytest.mark.parametrize("name", sorted(name for name, (_, count) in FUNCTIONS.items() if count == 1))
def test_functions_agree_with_the_standard_ones(name):
    others = {"abs": abs, "ln": math.log, "sign": np.sign, "sigmoid": scipy.special.expit}
    others |= {name: getattr(np, name) for name in ("real", "imag", "conj", "angle")}
    point = 1.3 if name == "acosh" else 0.3
    assert value(f"{name}(x)", x=point).item() == pytest.approx((others.get(name) or getattr(math, name))(point))


def test_any_word_is_a_name():
    assert (
        value("lambda * µ + self + e + pi + gamma", **{"lambda": 2, "µ": 3, "self": 1, "e": 1, "pi": 1, "gamma": 1})
        == 10
    )


def test_names_that_were_free_stay_so():
    assert value("2 * j + i + and * or", **{"j": 1, "i": 3, "and": 2, "or": 5}) == 15
    assert value("or or and", **{"and": 2, "or": 0}) == 1


def test_vectors_and_labels():
    found = value(
        """where(metal == "cast iron", k[1], k[0]) + ('a or b' != metal)""",
        metal=np.array(["a or b", "cast iron"]),
        k=torch.tensor([[[10.0], [20.0]], [[30.0], [40.0]]]),
    )
    assert found.tolist() == [[10, 31], [20, 41]]


def test_a_formula_is_batched_differentiable_and_picklable():
    formula = pickle.loads(pickle.dumps(Formula({"y": "a * x^2", "z": "a"})))
    slope = torch.tensor([[1.0], [2.0]], dtype=torch.float64, requires_grad=True)
    outputs = formula(x=np.array([1.0, 2.0, 3.0]), a=slope)
    outputs["y"].sum().backward()
    assert outputs["y"].shape == (2, 3)
    assert slope.grad.tolist() == [[14.0], [14.0]]
    assert formula.names == ["a", "x"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("np.sqrt(x)", "cannot hold '.'"),
        ("open('notes')", "cannot hold"),
        ("'notes'", "cannot hold text"),
        ("x[i]", r"cannot hold.*k\[0\]"),
        ("x[-1]", "cannot hold"),
        ("x < 'a'", "cannot hold text"),
        ("x * (x == 'a')", "cannot also be a number"),
        ("min(1j, x)", "complex value"),
        ("x!", "cannot hold"),
        pytest.param("0 < (" * 40 + "x" + ") < 1" * 40, "deep", id="doubling"),
        ("print(x)", "not a function"),
        ("Sqrt(x)", "Did you mean 'sqrt'"),
        ("log(x, 2)", "takes 1"),
        ("2x", r"2 \* x"),
        ("y = x", "right-hand side"),
        ("x if x else 1", "as arithmetic"),
        ("x // 2", "as arithmetic"),
        ("x, x", "as arithmetic"),
        ("", "as arithmetic"),
        pytest.param("x+" * 3000 + "x", "characters", id="long"),
        pytest.param("-" * 3000 + "x", "deep", id="deep"),
    ],
)
def test_everything_else_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        Formula({"y": text})


@seeded
@given(
    st.recursive(
        st.sampled_from(["x", "2.5", "0.5"]),
        lambda part: st.tuples(part, st.sampled_from("+-*"), part).map("".join) | part.map("(-{})".format),
    )
)
def test_precedence_is_that_of_python(text):
    assert value(text, x=1.5).item() == pytest.approx(eval(text, {"x": 1.5}))


@seeded
@given(
    st.text()
    | st.lists(st.sampled_from([*"x2+-*/^(),<=. ", "sqrt", "min", "1e", "1j", " or "]), max_size=10).map("".join)
)
def test_any_text_is_refused_or_can_be_evaluated(text):
    with suppress(InputError):
        formula = Formula({"y": text})
        assert formula(**dict.fromkeys(formula.names, 1.0))["y"].shape == ()
