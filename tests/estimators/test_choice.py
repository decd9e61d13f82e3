"""Choosing among working correlations and means."""

import numpy as np
import pytest
from scipy.special import xlogy

import geesim
from geesim import InputError
from geesim.estimators.criteria import CRITERIA
from geesim.estimators.methods.gee import WorkingEquations
from support import ARM, DOSE, figures, frame, stored, study

QUICK = {"report": False, "quiet": True, "workers": 1}
STRUCTURES = ["independence", "exchangeable", "ar1", "unstructured"]
UNEQUAL = {"clusters": 60, "size": [2, 4, 4], "missed": {"missing": 0.1}, "covariates": {"arm": ARM, "x": DOSE}}
FAMILIES = {"binomial": {}, "gaussian": {"family": "gaussian", "generator": "copula", "dispersion": 3.0}}
WHERE = {"cluster": "cluster", "time": "visit"}


def by_hand(data, family, working, scale):
    """Cluster by cluster, with explicit matrices."""
    fit, data = geesim.fit(data, "y ~ arm + x", family=family, working=working, **WHERE), data.dropna()
    mu, y, phi = fit.predict(data)["mean"].to_numpy(), data["y"].to_numpy(), fit.diagnostics["dispersion"]
    v = mu * (1 - mu) if family == "binomial" else np.ones(len(mu))
    D, V, R = (
        np.c_[np.ones(len(y)), data[["arm", "x"]]] * v[:, None],
        fit.covariance().to_numpy(),
        fit.working_correlation().to_numpy(),
    )
    Q = (xlogy(y, mu) + xlogy(1 - y, 1 - mu)).sum() if family == "binomial" else -((y - mu) ** 2).sum() / 2
    trace, A, squares, determinant, sums = np.trace(D.T @ (D / v[:, None]) @ V), 0, 0, 0, np.zeros((3, 4, 4))
    for own in data.groupby("cluster").indices.values():
        at, r = np.ix_(*[data["visit"].to_numpy()[own] - 1] * 2), (y - mu)[own]
        W = R[at] * np.sqrt(np.outer(v[own], v[own]))
        A, squares = A + D[own].T @ np.linalg.solve(W, D[own]), squares + r @ np.linalg.solve(W, r)
        determinant += np.linalg.slogdet(phi * W)[1]
        sums[:, *at] += np.stack([np.outer(r, r), phi * W, np.ones(W.shape)])
    C, G = A @ V / phi, (sums[0] / sums[2]) @ np.linalg.inv(sums[1] / sums[2]) - np.eye(4)
    jewell = np.hypot(1 - np.trace(C) / 3, 1 - np.trace(C @ C) / 3)
    return [
        (2 * trace - 2 * Q) / scale,
        6 - 2 * Q / scale,
        trace / scale,
        jewell,
        squares / scale,
        np.trace(G @ G),
        squares / phi + determinant,
    ]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_criteria_by_hand(family):
    data = frame(**UNEQUAL, **FAMILIES[family])
    fit = geesim.fit(data, "y ~ arm + x", family=family, working=STRUCTURES, choose="cic", **WHERE)
    scale = (
        geesim.fit(data, "y ~ arm + x", family=family, **WHERE).diagnostics["dispersion"] if family == "gaussian" else 1
    )
    table = fit.candidates()
    np.testing.assert_allclose(
        table[list(CRITERIA)], [by_hand(data, family, name, scale) for name in STRUCTURES], rtol=1e-6
    )
    assert table["chosen"].idxmax() == table["cic"].idxmin() and "Candidates" in str(fit)
    np.testing.assert_allclose(
        fit.table(), geesim.fit(data, "y ~ arm + x", family=family, working=table["cic"].idxmin(), **WHERE).table()
    )


@pytest.mark.parametrize("changes", [UNEQUAL, {"clusters": 80, "dropout": {"missing": 0.2}}], ids=["rows", "counts"])
def test_a_study_chooses_as_a_fit_does_and_fits_each_candidate_once(tmp_path, monkeypatch, changes):
    solved, find_root = [], WorkingEquations.find_root
    monkeypatch.setattr(WorkingEquations, "find_root", lambda own, *more: (solved.append(1), find_root(own, *more))[1])
    options = {"method": "gee", "working": STRUCTURES[:3], "covariance": ["bc1"], "df": "satterthwaite"}
    estimators = {name: options | {"choose": name} for name in CRITERIA if name != "qicu"}
    planned = study(estimators | {"plain": {"method": "gee", "working": "ar1"}}, {"replicates": 6}, **changes)
    geesim.run(planned, tmp_path, **QUICK)
    assert len(solved) == 3
    table = stored(tmp_path).set_index(["replicate", "estimator", "parameter"]).sort_index()
    for r in range(3):
        for label, own in estimators.items():
            fit = geesim.fit(geesim.sample(planned, 0, r), "y ~ arm + visit", **WHERE, **own)
            found = table.loc[r, label].loc[fit.estimates.index, ["estimate", "se", "degrees_of_freedom"]]
            np.testing.assert_allclose(found, fit.table()[["estimate", "se", "df"]], rtol=1e-6)
            assert table.at[(r, label, f"chosen:{fit.candidates()['chosen'].idxmax()}"), "estimate"] == 1


def test_a_mean_is_chosen_at_one_dispersion_and_what_it_lacks_is_zero(tmp_path):
    means = {"method": "gee", "mean": ["1", "arm", "arm + x"], "choose": "qic"}
    stated = {"mean": "arm", "coefficients": {"Intercept": 0.0, "arm": 3.0}, "covariates": UNEQUAL["covariates"]}
    summary = geesim.run(study({"C": means}, **stated, **FAMILIES["gaussian"]), tmp_path, quiet=True, workers=1)
    rates = figures(summary, "mean")["value"]
    assert rates["chosen:1"] == 0 and 0.7 < rates["chosen:arm"] < 0.93
    x = stored(tmp_path).query("parameter == 'x'")
    assert ((x["estimate"] == 0) & (x["se"] == 0)).mean() == pytest.approx(rates["chosen:arm"])
    assert figures(summary, "coverage").at["x", "value"] == pytest.approx(
        1 - figures(summary, "rejection").at["x", "value"]
    )
    assert "Selection rates" in (tmp_path / "report.html").read_text()


def test_a_tie_goes_to_the_first_and_a_failure_cannot_win(tmp_path):
    flat = {"mean": "arm", "coefficients": {"Intercept": -0.6, "arm": 0.4}}
    tied = {"method": "gee", "working": ["exchangeable", "independence"], "choose": "cic"}
    risky = {"method": "gee", "working": ["unstructured", "independence"], "choose": "cic"}
    geesim.run(study({"tied": tied, "risky": risky}, clusters=10, **flat), tmp_path, **QUICK)
    table = stored(tmp_path).pivot(index="replicate", columns=["estimator", "parameter"], values="estimate").dropna()
    assert (table["tied", "chosen:exchangeable"] == 1 - table["tied", "failed:exchangeable"]).all()
    failed = table["risky", "failed:unstructured"] == 1
    assert failed.any() and (table.loc[failed, ("risky", "chosen:independence")] == 1).all()


def test_the_command_line(cli):
    frame().to_csv("d.csv")
    model = ["fit", "d.csv", "--formula", "y ~ arm + visit", "--cluster", "cluster", "--time", "visit"]
    assert "gosho" in cli(*model, "--working", "independence,ar1", "--choose", "cic")[1]
    assert (
        cli(*model, "--mean", "1", "--mean", "visit", "--choose", "qicu", "--show", "candidates", "--format", "csv")[
            1
        ].count("converged")
        == 3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"working": ["ar1", "exchangeable"]}, "goes with `choose`"),
        ({"method": "alr", "working": ["ar1", "exchangeable"], "choose": "cic"}, "the method 'gee'"),
        ({"choose": "qic"}, "two or more different candidates"),
        ({"mean": ["1", "arm"], "choose": "cic"}, "does not compare means"),
        ({"working": ["ar1", "nested"], "choose": "cic"}, "the candidate 'nested'"),
    ],
)
def test_a_choice_that_cannot_be_made_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        geesim.check(study({"C": {"method": "gee"} | options}))


def test_a_parameter_that_changes_its_meaning_between_candidates_has_no_truth(tmp_path):
    own = study({"QIC": {"method": "gee", "mean": ["arm + visit", "arm + C(visit)"], "choose": "qic"}})
    summary = geesim.run(own, tmp_path, replicates=5, report=False, quiet=True)
    assert list(figures(summary, "bias").index) == ["arm"]
