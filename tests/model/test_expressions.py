import math

import numpy as np
import pytest

from isdg_opt.errors import InputError
from isdg_opt.model.expressions import parse

VALUES = {"a": 2, "b": 3.0, "lambda": 5, "pose.x": 7, "left force": 11, "q [deg]": 13, "/a/b": 17, "θ": 19}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-a/b", -2 / 3),
        ("a - b - 1", -2),
        ("a/b/2", 1 / 3),
        ("-a**2", -4),
        ("a^-1*b", 1.5),
        ("a**b**2", 512),
        ("0.5*(a + b)", 2.5),
        ("1e-1 + .5 + +2.", 2.6),
        ("wrap(b + pi)", 3 - math.pi),
        ("atan2(a, b) + max(a, b)", math.atan2(2, 3) + 3),
        ("lambda*pose.x - left force", 24),
        ("q [deg] + {/a/b} + `/a/b` + θ", 66),
    ],
)
def test_arithmetic_follows_the_usual_rules(text, value):
    assert float(parse(text).evaluate(VALUES)) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("x == 2", [2]),
        ("1 <= x < 3", [1, 2]),
        ("x == 0 or x > 1 and not x == 3", [0, 2]),
        ("side == 'left' and x != 0", [3]),
    ],
)
def test_conditions_work_on_arrays(text, kept):
    values = {"x": np.arange(4), "side": np.array(["left", "right", "right", "left"])}
    assert np.flatnonzero(parse(text, condition=True).evaluate(values)).tolist() == kept


def test_names_are_listed_once_and_a_value_for_pi_wins():
    assert parse("b*sin(a) + b*pi").names == ("b", "a")
    assert parse("pi").evaluate({"pi": 3}) == 3


def test_matlab_indices_belong_to_the_name_unless_it_is_a_function():
    assert parse("log(:,2) - log(2)*Y(3).Data + c{1}").names == ("log(:,2)", "Y(3).Data", "c{1}")


def test_undefined_values_do_not_raise():
    assert not any(np.isfinite(parse(text).evaluate({})) for text in ("1/0", "sqrt(-1)", "9**9**9**9"))


def test_a_bare_derivative_covers_the_rest_and_a_call_its_parentheses():
    for text, value in (("d/dt a - b", -10), ("d/dt(a) - b", 17)):
        assert parse(text, functions=["d/dt"]).evaluate(VALUES, {"d/dt": lambda x: 10 * x}) == value


@pytest.mark.parametrize(
    ("text", "cause", "rest"),
    [
        ("a + * b", "number or a name", "* b"),
        ("(a + b", "closing", ""),
        ("2 a", "operator", "a"),
        ("a = 2", "==", "= 2"),
        ("1 + __import__('os')", "no such function", "__import__('os')"),
        ("sin(a, b)", "one argument", "sin(a, b)"),
        ("a + (b > 1)", "not a condition", "> 1)"),
        ("a + 'b'", "Text", "'b'"),
        ("a*1e999", "too large", "1e999"),
        ("a + lamda", "Did you mean 'lambda'", "lamda"),
    ],
)
def test_an_error_points_at_the_place(text, cause, rest):
    with pytest.raises(InputError, match=cause) as error:
        parse(text, "A[1,2]").evaluate(VALUES)
    first, shown, mark = str(error.value).splitlines()
    assert first.startswith("A[1,2]: ")
    assert shown[mark.index("^") :] == rest


@pytest.mark.parametrize("text", ["a+" * 600 + "a", "a+" * 400 + "a", "(" * 400 + "a" + ")" * 400, "-" * 900])
def test_an_oversized_expression_gets_a_short_error(text):
    with pytest.raises(InputError, match=r"longer than|inside one another") as error:
        parse(text)
    assert len(str(error.value)) < 250
