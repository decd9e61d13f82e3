import json
import tomllib

import jsonschema
import numpy as np
import pytest

import geesim
from geesim import InputError, StudyWarning
from geesim.experiments import published
from geesim.experiments.study.study import specifications
from support import ARM, EXAMPLES, ROOT, figures, log_or, ordinal, study

TEMPLATE = (ROOT / "experiments" / "study" / "template.toml").read_text()
MISTAKES = [
    ("replicates =", "replicats =", "unknown key 'replicats'; did you mean 'replicates'"),
    (
        'working = "independence"',
        'workng = "independence"',
        "estimators.Independence: unknown key 'workng'; did you mean 'working'",
    ),
    (
        'working = "independence"',
        'working = "independance"',
        "Independence.working: unknown value 'independance'; did you mean 'independence'",
    ),
    ('method = "wgee"', 'method = "wge"', "estimators.Weighted: unknown method 'wge'; did you mean 'wgee'"),
    (
        '"conditional-linear"',
        '"conditional"',
        "outcome.generator: unknown generator 'conditional'; did you mean 'conditional-linear'",
    ),
    ('["robust"] ', '["bc4"] ', "covariance 'bc4' is not valid"),
    ('"$rho" }', '"$rh" }', "outcome.correlation.value: $rh is not defined"),
    ('"$rho" }', '"$rho.low" }', "is no table"),
    (
        'mean = "arm * time"',
        'mean = "arm * tim"',
        "outcome.mean: in the formula 'arm * tim', unknown covariate 'tim'; did you mean 'time'",
    ),
    ("[0, 1, 2, 3] }", "[0, 1, 2] }", "time.values has 3 entries, and needs 4"),
    (', "arm:time" = -0.2', "", "outcome.coefficients: no coefficient for 'arm:time'"),
    ('"arm:time" =', '"arm:tiem" =', "unknown column of 'arm * time' 'arm:tiem'"),
    ("seed = 1", "seed = ", "line 9, is not valid TOML"),
    ('name = "my-study"', "name = \u201cmine\u201d", "straight quotes"),
    ("rho = [0.2, 0.5]", "rho = [0.2, 0.95]", "scenario 1 (K = 100, rho = 0.95): outcome.correlation"),
    ("rho = [0.2, 0.5]", "rho = [0.2, 1.5]", "can run from -0."),
    ("rho = [0.2, 0.5]", "rho = [0.2, nan]", "finite"),
    ("rho = [0.2, 0.5]", 'rho = ["high"]', "correlation.value: should be a valid number"),
    ("rho = [0.2, 0.5]", "rho = [0.2, 0.2]", "two scenarios have the labels"),
    ("rho = [0.2, 0.5]", "rho = [{ value = 0.2 }]", "needs a `label`"),
    ("rho = [0.2, 0.5]", "rho = 0.2", "grid.rho: should be a valid list"),
    ("rho = [0.2, 0.5]", "rho = [0.2]\nestimator = [1]", "is a column of the results"),
    ("K = [100, 400]", f"K = {list(range(10, 6000))}", "11,980 scenarios exceed the limit of 10,000"),
    ("K = [100, 400]", "K = [1e12]", "design.clusters"),
    ("K = [100, 400]", "K = [100000000000]", "less than or equal to 10000000"),
    ("size = 4 ", "size = 100000 ", "less than or equal to 2000"),
    ("size = 4 ", "size = 0 ", "design.size"),
    ("size = 4 ", "size = { unifrom = [1, 4] } ", "did you mean 'uniform'"),
    ("replicates = 1000", "replicates = 10000000000", "replicates: should be less than or equal to 100000000"),
    ("missing = 0.2 ", "missing = 0.9 ", "at most 0.750 can be missing"),
    (
        'reference = "Weighted"',
        'reference = "weighted"',
        "summary.reference: unknown estimator 'weighted'; did you mean 'Weighted'",
    ),
    ("levels = [0.95]", "levels = [95]", "summary.levels.0"),
    ("[summary]", "[estimands]\nd = { contrast = { arms = 1 } }\n[summary]", "estimands.d: unknown parameter 'arms'"),
    ("[summary]", "[missed]\nmissing = 0.1\n[summary]", "set monotone = true"),
    (
        'method = "wgee"\nworking = "exchangeable"\ndropout = "previous"',
        'method = "python"\nfunction = "no.py:f"',
        "there is no file",
    ),
]


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES, ids=[message[:40] for _, _, message in MISTAKES])
def test_a_mistake_is_told_in_one_line_before_anything_is_written(cli, tmp_path, old, new, message):
    assert old in TEMPLATE
    (tmp_path / "s.toml").write_text(TEMPLATE.replace(old, new, 1), encoding="utf-8")
    status, _, error = cli("run", "s.toml", "--out", "out")
    assert (status, error.count("\n")) == (2, 1)
    assert message in error
    assert not (tmp_path / "out").exists()


def test_ten_visits_at_a_correlation_of_seven_tenths_are_refused():
    dissertation = published.find("perin-dropout").study()
    listed = dissertation.to_dict()
    impossible = dissertation.replace(scenarios=listed["scenarios"][-1:], exclude=None)
    with pytest.raises(geesim.InfeasibleError, match=r"scenario 3 \(case = 10A.*rho = 0.7\).*conditional mean of 1.00"):
        geesim.check(impossible)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_from_windows_editors(tmp_path, encoding):
    text = TEMPLATE.replace("Which estimator", "Which café")
    (tmp_path / "s.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert geesim.Study.load(tmp_path / "s.toml").to_dict() == geesim.Study(**tomllib.loads(text)).to_dict()


def test_scenarios_cross_with_the_grid_less_the_exclusions():
    top = {
        "scenarios": [{"K": 20, "n": [2, 3]}, {"K": 50, "n": 4}],
        "grid": {"model": [{"label": "short", "terms": "arm"}, {"label": "long", "terms": "arm + visit"}]},
        "exclude": [{"K": 50, "model": "short"}],
    }
    estimators = {"GEE": {"method": "gee", "mean": "1 + $model.terms"}, "ALR": {"method": "alr", "when": {"K": [50]}}}
    found = specifications(study(estimators, top, clusters="$K", size="$n"))
    assert [tuple(s.factors.values()) for s in found] == [
        (20, "[2, 3]", "short"),
        (20, "[2, 3]", "long"),
        (50, 4, "long"),
    ]
    assert [list(s.settings.estimators) for s in found] == [["GEE"], ["GEE"], ["GEE", "ALR"]]
    assert found[0].settings.estimators["GEE"].mean == "1 + arm"


def test_a_factor_that_nothing_reads_is_pointed_out():
    with pytest.warns(StudyWarning, match="nothing reads the factor 'K'"):
        geesim.sample(study(top={"grid": {"K": np.array([10, 20])}}))


def truths(estimator, estimands=None, **changes):
    from geesim.experiments.scenario.scenario import prepared

    return (
        prepared(specifications(study({"E": estimator}, {"estimands": estimands or {}}, **changes))[0])
        .analyses["E"]
        .truths
    )


def test_a_parameter_has_a_truth_only_when_the_fitted_model_holds():
    assert truths({"method": "gee", "working": "exchangeable"}) == {
        "Intercept": -0.6,
        "arm": 0.4,
        "visit": 0.1,
        "rho": 0.3,
    }
    assert "rho" not in truths({"method": "gee", "working": "ar1"})
    assert "log_or:Intercept" not in truths({"method": "alr"})
    assert truths({"method": "alr", "association": "lag(visit)"}, log_odds_ratio=log_or())["log_or:lag(visit)"] == 0
    assert truths({"method": "gee", "mean": "arm * C(visit)"})["C(visit)[T.3]"] == 0.2
    assert truths({"method": "gee", "mean": "arm + C(visit)"}, **ordinal())["cut2"] == 0.6
    assert truths({"method": "gee", "mean": "arm"}) == truths({"method": "gee", "link": "probit"}) == {}
    assert truths({"method": "transition"}) == {}


def test_estimands_give_contrasts_and_truths(tmp_path):
    estimands = {"arm": {"truth": 0.4}, "end": {"contrast": {"Intercept": 1, "visit": 4}}}
    estimators = {"Full": {"method": "gee"}, "Short": {"method": "gee", "mean": "arm"}}
    summary = geesim.run(
        study(estimators, {"estimands": estimands, "replicates": 1000}), tmp_path, report=False, quiet=True
    )
    end = summary.query("parameter == 'end'").set_index("measure")["value"]
    assert end["mean"] - end["bias"] == pytest.approx(-0.2)
    assert end["se_error"] == pytest.approx(0, abs=0.08)
    assert list(figures(summary, "bias", estimator="Short").index) == ["arm"]


def test_a_stated_truth_that_overrules_a_known_one_is_told():
    estimators = {"Full": {"method": "gee"}, "Short": {"method": "gee", "mean": "arm"}}
    with pytest.warns(geesim.StudyWarning, match=r"Full is judged against the stated truth of 'arm'.* 0.4"):
        geesim.limit(study(estimators, {"estimands": {"arm": {"truth": 0.3}}}))
    limits = geesim.limit(study(estimators, {"estimands": {"arm": {"truth": 0.3, "estimators": ["Short"]}}}))
    assert figures(limits, "bias", estimator="Full").loc["arm", "value"] == pytest.approx(0, abs=1e-8)
    assert figures(limits, "bias", estimator="Short").loc["arm", "value"] == pytest.approx(0.1, abs=0.01)


def test_an_association_has_no_truth_that_does_not_apply():
    auxiliary = {"arm": {"levels": [0, 1]}, "v": {"given_outcomes": {"all": 0.9, "none": 0.9, "mixed": 0.1}}}
    one = {"coefficients": {"Intercept": 1.0}}
    assert "log_or:v" not in truths({"method": "alr", "association": "v"}, covariates=auxiliary, log_odds_ratio=one)
    latent = {"generator": "copula", "mean": "1", "coefficients": {"Intercept": 0.0}}
    found = truths({"method": "python", "function": len}, correlation={"value": 0.5, "latent": True}, **latent)
    assert found["rho"] == pytest.approx(2 / np.pi * np.arcsin(0.5))


def test_a_true_model_takes_no_constants_from_data():
    with pytest.raises(geesim.InputError, match=r"scale\(\) would take its constants from the data"):
        truths({"method": "gee"}, covariates={"b": {"bernoulli": 0.1}}, mean="scale(b)")
    centred = {"mean": "center(visit)", "coefficients": {"Intercept": 0.0, "center(visit)": 0.2}}
    assert truths({"method": "gee", "mean": "visit"}, **centred) == pytest.approx({"Intercept": -0.5, "visit": 0.2})


def test_new_writes_a_study_that_runs_and_replaces_nothing(cli, tmp_path):
    assert cli("new")[0] == 0
    assert cli("run", "my-study.toml", "--replicates", 20, "--no-report")[0] == 0
    assert (tmp_path / "runs" / "my-study" / "summary.csv").exists()
    status, _, error = cli("new")
    assert status == 2 and "exists already" in error
    assert cli("new", "lee-ordinal")[0] == 0
    assert geesim.Study.load("lee-ordinal.toml").to_dict() == published.find("lee-ordinal").study().to_dict()


def test_the_schema_accepts_our_studies_and_refuses_a_misspelling():
    schema = geesim.schema()
    published = json.loads((ROOT / "docs" / "study.schema.json").read_text())
    # Versions of pydantic word a schema differently, so only its keys are compared.
    tables = [(s["$defs"] | {"": s}).items() for s in (schema, published)]
    keys = [{name: [set(own["properties"]) for own in t.get("anyOf", [t])] for name, t in s} for s in tables]
    assert keys[0] == keys[1]
    validator = jsonschema.validators.validator_for(published)(published)
    for path in (
        *ROOT.glob("experiments/**/*.toml"),
        *ROOT.glob("benchmarks/*/*.toml"),
        *EXAMPLES.glob("*.toml"),
        EXAMPLES / "plugins" / "study.toml",
    ):
        validator.validate(tomllib.loads(path.read_text()))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(tomllib.loads(TEMPLATE.replace("working =", "workng =")), schema)


def test_python_mistakes_are_input_errors():
    with pytest.raises(InputError, match="did you mean 'workers'"):
        geesim.run(study(), worker=2)
    with pytest.raises(InputError, match="Study"):
        geesim.check({"design": {"covariates": {"arm": ARM}}})
