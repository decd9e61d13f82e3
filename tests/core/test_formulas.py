import math

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

from geesim import InputError
from geesim.core.classes import pair_index
from geesim.core.errors import unknown
from geesim.core.formulas import Formula, PairFormula, find_name
from geesim.core.formulas.values import Context
from support import process

ROWS = {
    "a": np.array([0, 1, 2, 1, 0, 2, 2, 1]),
    "x": np.array([0.5, 1.5, 2.0, 3.0, 4.5, 7.0, 2.5, 6.0]),
    "g": np.array([1, 0, 0, 1, 0, 1, 0, 1]),
    "big.n": np.array([3, 1, 4, 1, 5, 9, 2, 6]) * 10**6,
}
LEVELS = {"g": ["placebo", "drug"]}
FRAME = pd.DataFrame(ROWS).assign(g=pd.Categorical.from_codes(ROWS["g"], LEVELS["g"]))


def formula(text):
    return Formula(text, Context(ROWS, LEVELS))


@pytest.mark.parametrize(
    "text",
    [
        "a * x",
        "0 + x:a",
        "C(a) * x",
        "center(x) + I(x**2) + scale(x) + standardize(a)",
        "np.log(x) + {x + 1} + 2:a",
        "C(a):g + x:g",
        "0 + g:C(a, contr.sum) + C(a, contr.poly):x",
        "C(a, Treatment(1)) + C(a, contr.helmert):x + C(g, contr.SAS):a",
        "C(a, levels=[2, 0, 1]) + C(a // 2):x + C(np.floor(x / 3)):a + C(x > 2):g",
        "poly(x, 2):g + bs(x, df=4) + cr(x, df=3)",
        "bs(x, df=4, include_intercept=True) + g / x",
        "I((a > 0) & (x < 4)) + I(g == 'drug') + I(x.between(1, 3)) + a.isin([0, 2])",
        "np.where(x > 2, x, 0) + x.clip(1, 3) + C(np.digitize(x, [2, 5])) + a.map({0: 1, 1: 5, 2: 6})",
        "(a + x + g)**2 - a:x + Q('big.n') + I(`big.n` / 2)",
    ],
)
def test_python_formulas_have_formulaics_columns(text):
    expected, ours = model_matrix(text, FRAME), formula(text)
    assert ours.names == tuple(name.replace("`", "") for name in expected.columns)
    # A subset of the rows must get the same columns, whatever the formula learnt from the whole.
    found = ours.design({name: x[2:4] for name, x in ROWS.items()})[0]
    np.testing.assert_allclose(found, expected[2:4].astype(float), atol=1e-12)


# A generated expression is its text, the strength with which it binds, and its value in one row, in plain floats.
ATOM = 9
SIGNS = {"+": 5, "-": 5, "*": 6, "/": 6, ">": 4, "<=": 4, "&": 2, "|": 1}
ACTIONS = {
    "+": lambda p, q: p + q,
    "-": lambda p, q: p - q,
    "*": lambda p, q: p * q,
    "/": lambda p, q: p / q,
    ">": lambda p, q: float(p > q),
    "<=": lambda p, q: float(p <= q),
    "&": lambda p, q: float(p != 0 and q != 0),
    "|": lambda p, q: float(p != 0 or q != 0),
}


def bound(part, strength):
    return part[0] if part[1] >= strength else f"({part[0]})"


def binary(sign, left, right):
    strength = SIGNS[sign]
    text = f"{bound(left, strength + (strength == 4))} {sign} {bound(right, strength + 1)}"
    return text, strength, lambda row: ACTIONS[sign](left[2](row), right[2](row))


def power(sign, base, exponent):
    return f"{bound(base, ATOM)}{sign}{exponent}", 8, lambda row: base[2](row) ** float(exponent)


def statistic(spelling, name):
    value = {"max": max, "np.median": np.median, "mean": np.mean}[spelling](ROWS[name].astype(float))
    return f"{name}.max()" if spelling == "max" else f"{spelling}({name})", ATOM, lambda row: float(value)


def compound(inner):
    return st.one_of(
        st.builds(binary, st.sampled_from(list(SIGNS)), inner, inner),
        st.builds(power, st.sampled_from(["^", "**", " ^ "]), inner, st.sampled_from([2, 3, -1])),
        inner.map(lambda p: (f"-{bound(p, 8)}", 7, lambda row: -p[2](row))),
        inner.map(lambda p: (f"sqrt(abs({p[0]}))", ATOM, lambda row: math.sqrt(abs(p[2](row))))),
        st.builds(
            lambda t, p, q: (f"ifelse({t[0]}, {p[0]}, {q[0]})", ATOM, lambda row: (p if t[2](row) else q)[2](row)),
            *[inner] * 3,
        ),
    )


NAMES = st.sampled_from(["a", "x", "big.n"])
COVARIATE = NAMES.map(lambda name: (name, ATOM, lambda row: float(row[name])))
LEAVES = st.one_of(
    COVARIATE,
    st.sampled_from([1, 2, 0.5, 3]).map(lambda number: (str(number), ATOM, lambda row: float(number))),
    st.builds(statistic, st.sampled_from(["max", "np.median", "mean"]), NAMES),
)
EXPRESSIONS = st.builds(binary, st.sampled_from(list(SIGNS)), COVARIATE, st.recursive(LEAVES, compound, max_leaves=6))


@settings(max_examples=300)
@given(EXPRESSIONS, st.sampled_from(["", "g", "factor(a)", "x"]))
def test_a_generated_formula_equals_one_built_row_by_row(expression, other):
    text, _, value = expression
    coded = {"": lambda r: [], "g": lambda r: [r["g"]], "factor(a)": lambda r: [r["a"] == 1, r["a"] == 2]}
    rows, expected = [dict(zip(ROWS, values, strict=True)) for values in zip(*ROWS.values(), strict=True)], []
    try:
        for row in rows:
            more = coded.get(other, lambda r: [r["x"]])(row)
            expected.append([1.0, value(row), *more, *(value(row) * column for column in more)])
    except (ZeroDivisionError, OverflowError):
        return
    ours = formula(f"I({text}) * {other}" if other else f"I({text})")
    np.testing.assert_allclose(ours.reference, expected, rtol=1e-12)
    one_by_one = [ours.design({name: x[i : i + 1] for name, x in ROWS.items()})[0][0] for i in range(len(rows))]
    np.testing.assert_allclose(one_by_one, expected, rtol=1e-12)
    assert find_name(f"I({text})", ours.names) == ours.names[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + xx", "did you mean 'x'"),
        ("a +", "cannot be read"),
        ("I(x", "bracket is not closed"),
        ("y ~ a", "only a right-hand side"),
        ("log(a)", "not finite"),
        ("I(log(a - 1) > 0)", "not finite"),
        ("nothing(a)", "unknown function 'nothing'. Choices: I, offset"),
        ("np.nothing(a)", "unknown function 'np.nothing'"),
        ("facotr(a)", "did you mean 'factor'"),
        ("lag(x)", "formula over pairs"),
        ("x + x**2", r"write I\(x\^2\)"),
        ("g * log(x)^2", r"write I\(log\(x\)\^2\)"),
        ("(x - 1)^2", r"write I\(\(x - 1\)\^2\)"),
        ("x + x*x", r"write I\(x\^2\)"),
        ("g:x:x", r"write I\(x\^2\)"),
        ("g + x - 50", r"write I\(x - 50\)"),
        ("x - a", r"write I\(x - a\)"),
        ("x / 10", "outside I"),
        ("np.cumsum(x)", "order of the rows"),
        ("I(x - x[0])", "order of the rows"),
        ("x.shift(1)", "order of the rows"),
        ("I(g == 'drgu')", "did you mean 'drug'"),
        ("I(g * 2)", "text or categories"),
        ("I(a = 1)", "=="),
        ("I(a == c(1, 2))", "%in%"),
        ("max(x, 3)", "pmax"),
        ("np.log(x, 2)", "takes 1 argument"),
        ("relevel(factor(a), 2)", "put it in quotes"),
        ("factor(a, levels = c(0, 1))", "value 2, which is not among its levels"),
        ("offset(x):a", "offset is part of an interaction"),
        ("I(mean(x))", "same in every row"),
    ],
)
def test_bad_formulas(text, message):
    with pytest.raises(InputError, match=message):
        formula(text)


def test_a_rank_has_no_value_at_new_covariates():
    ranked = formula("rank(x)")
    assert ranked.design({"x": np.array([7.0, 0.5])})[0][:, 1].tolist() == [8, 1]
    with pytest.raises(InputError, match="no value for other covariates"):
        ranked.design({"x": np.array([7.5])})


def test_a_coefficient_is_found_by_any_spelling():
    ours = formula("g * I((x-1)^2 / 1e1) + C(np.floor(x/4))")
    given = {"(Intercept)": 1, "g[T.drug]": 2, "I((x-1)**2/10.0)": 3, "C(np.floor(x/4))[T.1]": 4}
    assert ours.coefficients(given | {"I((x-1)^2/1e1):g[T.drug]": 5}).tolist() == [1, 2, 3, 4, 5]
    with pytest.raises(InputError, match="two spellings"):
        ours.coefficients(given | {"Intercept": 0})


@pytest.mark.parametrize(
    ("word", "choices", "meant"),
    [
        ("negative-binomial", ["binomial", "poisson"], None),
        ("mi-gee", ["gee", "wgee"], None),
        ("ar2", ["ar1"], None),
        ("loglog", ["cloglog", "log"], None),
        ("binomail", ["binomial", "poisson"], "binomial"),
        ("exch", ["exchangeable", "ar1"], "exchangeable"),
        ("AR(1)", ["exchangeable", "ar1"], "ar1"),
    ],
)
def test_only_a_real_slip_gets_a_suggestion(word, choices, meant):
    message = str(unknown("name", word, choices))
    assert (f"did you mean '{meant}'" in message) if meant else ("did you mean" not in message)
    assert message.endswith(f"Choices: {', '.join(choices)}.")


def test_pair_terms_and_unfilled_columns():
    covariates = {"arm": {"levels": [0, 1]}, "outcome": {"values": list("abab")}, "time": {"values": [0, 0, 3, 3]}}
    layout = process(covariates=covariates).layout

    def columns(text):
        return PairFormula(text, layout).design(layout.panels[0].covariates, *pair_index(4))[0, -1].T.tolist()

    text = "0 + arm + lag(time) + pair(outcome):same(time)"
    assert PairFormula(text, layout).names == ("arm", "lag(time)", "pair(outcome)[a,b]:same(time)")
    assert columns(text) == [[1] * 6, [0, 3, 3, 3, 3, 0], [1, 0, 0, 0, 0, 1]]
    assert columns("0 + I(lag(time)^2) + center(lag(time)) + lag(time^2)") == [
        [0, 9, 9, 9, 9, 0],
        pytest.approx([-2, 1, 1, 1, 1, -2]),
        [0, 9, 9, 9, 9, 0],
    ]
    with pytest.raises(InputError, match=r"varies within a cluster.*same\(time\)"):
        PairFormula("time", layout)
