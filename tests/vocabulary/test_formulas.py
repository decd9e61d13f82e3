import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from geesim import InputError
from geesim.classes import pair_index
from geesim.formulas import Formula
from geesim.pairs import PairFormula
from support import process

ROWS = {"a": np.array([0, 1, 2, 1, 0, 2]), "x": np.array([0.5, 1.5, 2.0, 3.0, 4.5, 7.0])}


@pytest.mark.parametrize("text", ["a * x", "0 + x:a", "C(a) * x", "center(x) + I(x**2)", "np.log(x)"])
def test_columns_are_formulaics(text):
    expected, formula = model_matrix(text, pd.DataFrame(ROWS)), Formula(text, ROWS, {})
    assert formula.names == tuple(expected.columns)
    # A subset of the rows must get the same columns, whatever the formula learnt from the whole.
    np.testing.assert_allclose(formula.design({name: x[2:4] for name, x in ROWS.items()})[0], expected[2:4])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + xx", "did you mean 'x'"),
        ("a +", "cannot be read"),
        ("y ~ a", "only a right-hand side"),
        ("I(x - np.mean(x))", "depends on the other rows"),
        ("log(a)", "not finite"),
        ("nothing(a)", "cannot be evaluated"),
    ],
)
def test_bad_formulas(text, message):
    with pytest.raises(InputError, match=message):
        Formula(text, ROWS, {})


def test_pair_terms_and_unfilled_columns():
    covariates = {"arm": {"levels": [0, 1]}, "outcome": {"values": list("abab")}, "time": {"values": [0, 0, 3, 3]}}
    layout = process(covariates=covariates).layout
    formula = PairFormula("0 + arm + lag(time) + pair(outcome):same(time)", layout)
    assert formula.names == ("arm", "lag(time)", "pair(outcome)[a,b]:same(time)")
    Z = formula.design(layout.panels[0].covariates, *pair_index(4))
    assert Z[0, 1].T.tolist() == [[1] * 6, [0, 3, 3, 3, 3, 0], [1, 0, 0, 0, 0, 1]]
    with pytest.raises(InputError, match=r"varies within a cluster.*same\(time\)"):
        PairFormula("time", layout)
