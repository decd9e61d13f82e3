"""What any estimator and any law get by their protocols: options, true values, degrees of freedom and joint tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logit

import geesim
from geesim import InputError
from geesim.estimators import METHODS, BatchResult, Fitter, MethodSettings
from geesim.generators import GENERATORS
from support import figures, stored, study

QUICK = {"report": False, "quiet": True, "workers": 1}
FLAT = {"mean": "1", "coefficients": {"Intercept": -0.6}}


class ShareSettings(MethodSettings):
    added: float = 0.0
    """Events and non-events to add."""


class Share(Fitter):
    """No estimating equation: the empirical logit, on 7 degrees of freedom."""

    summary = "the empirical logit"
    options: ShareSettings

    def fit(self, batch):
        events, seen = (
            sum((panel.counts[..., None] * part(panel.y)).sum(axis=(1, 2)) for panel in batch.panels)
            for part in (np.nan_to_num, np.isfinite)
        )
        cells = np.stack([events, seen - events]) + self.options.added
        return BatchResult(
            parameters=self.parameters,
            theta=np.log(cells[0] / cells[1])[:, None],
            V={"robust": (1 / cells).sum(axis=0)[:, None, None]},
            status=np.zeros(batch.replicates, int),
            degrees={"robust": lambda L: np.full((batch.replicates, len(L)), 7.0)},
        )


def test_a_new_estimator_with_its_own_option_takes_one_line(monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, "share", Share)
    planned = study({"S": {"method": "share", "added": 0.5}}, **FLAT)
    summary, data = geesim.run(planned, tmp_path, quiet=True, workers=1), geesim.sample(planned, 0, 3)
    fit = geesim.fit(data, "y ~ 1", cluster="cluster", method="share", added=0.5)
    assert fit.estimates.item() == pytest.approx(logit((data["y"].sum() + 0.5) / (len(data) + 1)))
    assert stored(tmp_path).loc[3, ["estimate", "degrees_of_freedom"]].tolist() == pytest.approx([*fit.estimates, 7])
    assert fit.table()["upper"].item() == pytest.approx(fit.estimates.item() + stats.t.ppf(0.975, 7) * fit.se.item())
    assert "added = 0.5" in str(fit) and "added = 0.5" in (tmp_path / "report.html").read_text()
    length, se = (figures(summary, name)["value"].item() for name in ("interval_length", "mean_se"))
    assert length == pytest.approx(2 * stats.t.ppf(0.975, 7) * se)
    with pytest.raises(InputError, match="needs a method of estimating equations"):
        fit.qic()
    with pytest.raises(InputError, match="no option 'added'; remove it, or use method 'share'"):
        geesim.check(study({"G": {"method": "gee", "added": 1.0}}))


def test_a_law_whose_coefficients_are_not_marginal_supplies_other_truths(monkeypatch):
    class Attenuated(GENERATORS["conditional-linear"]):
        def predictor(self, stated, given):
            return 0.5 * stated

    monkeypatch.setitem(GENERATORS, "attenuated", Attenuated)
    limits = geesim.limit(study(generator="attenuated"))
    truths = figures(limits, "mean")["value"] - figures(limits, "bias")["value"]
    assert truths[["Intercept", "arm", "visit"]].tolist() == pytest.approx([-0.3, 0.2, 0.05])


def with_df(data):
    return pd.DataFrame({"parameter": ["a", "b"], "estimate": 0.0, "se": 1.0, "df": [2 + data["y"].iloc[0], None]})


def test_a_fits_own_degrees_of_freedom_come_before_the_summarys(tmp_path):
    top = {"summary": {"df": 10}, "grid": {"degrees_of_freedom": [0.2]}, "replicates": 30}
    planned = study({"P": {"method": "python", "function": with_df}}, top, correlation={"value": "$degrees_of_freedom"})
    lengths = figures(geesim.run(planned, tmp_path, **QUICK), "interval_length")["value"]
    table = stored(tmp_path).set_index("parameter")
    df = table.loc["a", "degrees_of_freedom_"]
    assert set(df) == {2, 3} and set(table["degrees_of_freedom"]) == {0.2}
    assert lengths.tolist() == pytest.approx([2 * stats.t.ppf(0.975, df).mean(), 2 * stats.t.ppf(0.975, 10)])


@pytest.mark.parametrize("df", [None, 20])
def test_a_joint_test_is_that_of_a_fit_and_has_its_size(tmp_path, df):
    gee = {"method": "gee", "mean": "arm * C(visit)", "working": "exchangeable", "covariance": ["robust", "bc2"]}
    top = {"tests": {"shape": {"terms": ["arm:C(visit)"]}}, "replicates": 2000, "summary": {"df": df} if df else {}}
    planned = study({"GEE": gee, "Plain": {"method": "gee"}}, top, clusters=600)
    summary, table = geesim.run(planned, tmp_path, **QUICK), stored(tmp_path).query("parameter == 'shape'")
    fit = geesim.fit(geesim.sample(planned), "y ~ " + gee.pop("mean"), cluster="cluster", **gee)
    assert set(table["estimator"]) == {"GEE"}
    for covariance, own in table.groupby("covariance"):
        assert own["estimate"].iloc[0] == pytest.approx(fit.wald("arm:C(visit)", covariance=covariance)["chi_square"])
        rate = figures(summary, "rejection", covariance=covariance, estimator="GEE").loc["shape"]
        critical = 3 * stats.f.ppf(0.95, 3, df) if df else stats.chi2.ppf(0.95, 3)
        assert rate["value"] == (own["estimate"] > critical).mean()
        assert df or abs(rate["value"] - 0.05) < 3 * rate["mcse"]
    assert "Rejection rate" in geesim.report(tmp_path, parameters=["shape"]).attrs["text"]


@pytest.mark.parametrize(
    ("test", "message"),
    [
        ({"t": {"terms": ["visits"]}}, "tests.t: for GEE, unknown parameter 'visits'"),
        ({"t": {"terms": ["arm = 1", "arm = 2"]}}, "contradict"),
        ({"t": {"terms": ["arm", "association"]}}, "'association' has no parameter"),
        ({"arm": {"terms": ["arm"]}}, "has the name of a parameter"),
        ({"t": {"terms": ["arm"], "estimators": ["GE"]}}, "unknown estimator 'GE'"),
    ],
)
def test_a_test_that_cannot_be_made_is_refused(test, message):
    with pytest.raises(InputError, match=message):
        geesim.check(study(top={"tests": test}))


def test_a_test_follows_the_estimators_that_it_lists_and_counts_its_own_failures(tmp_path):
    visits = {"method": "gee", "mean": "C(visit)"}
    top = {"grid": {"K": [4, 6]}, "tests": {"t": {"terms": ["C(visit)"], "estimators": ["H"]}}, "replicates": 100}
    estimators = {"G": visits, "H": visits | {"when": {"K": 4}}}
    geesim.run(study(estimators, top, clusters="$K"), tmp_path, **QUICK)
    top["tests"]["t"]["estimators"].append("New")
    summary = geesim.run(study(estimators | {"New": visits}, top, clusters="$K"), tmp_path, **QUICK)
    rates = summary.query("parameter == 't' and measure == 'rejection'").set_index(["K", "estimator"])["failed"]
    assert list(rates.index) == [(4, "H"), (4, "New"), (6, "New")]
    failures = pd.read_csv(tmp_path / "failures.csv").query("K == 4 and estimator == 'H'")
    assert failures["count"].sum() == rates[4, "H"] and "too few clusters for the test t" in set(failures["reason"])


def test_a_batched_plug_in_may_give_one_number_as_its_degrees_of_freedom(tmp_path):
    options = {"method": "python", "batched": True, "function": lambda y, _: {"a": (y[:, 0, 0], 1 + y[:, 0, 0], 3)}}
    geesim.run(study({"P": options}), tmp_path, replicates=5, **QUICK)
    assert stored(tmp_path)["degrees_of_freedom"].tolist() == [3] * 5
