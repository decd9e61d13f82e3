"""Small inputs that the first release got wrong, in `cases/`, each with its right result.

All are made up. The right values are those of R's lm, gee and geepack, of statsmodels, or of the model written by hand.
"""

import io
import json
import shlex
from pathlib import Path

import pandas as pd
import pytest

import geesim
from support import figures

CASES = Path(__file__).with_name("cases")
NORMAL = "--cluster id --family gaussian"
SERIAL = "'y ~ group + bmi' --cluster id --time v --working ar1"
DATED = "'y ~ group + visit' --cluster id --time date --working exchangeable"
COUNTS = "'y ~ arm' --cluster id --family poisson --working exchangeable --covariance model"


def command(line):
    file, formula, *rest = shlex.split(line)
    return ["fit", CASES / file, "--formula", formula, *(CASES / w if w.endswith(".csv") else w for w in rest)]


def fitted(cli, line):
    status, out, error = cli(*command(line), "--format", "json")
    assert status == 0, error
    return json.loads(out) | {"said": error}


@pytest.mark.parametrize(
    ("line", "estimates", "se"),
    [
        (f"caret.csv 'y ~ t + I(t^2)' {NORMAL}", [0, 0, 1], None),
        ("median-split.csv 'y ~ I(x > np.median(x))' --cluster id", [2.0511], 0.2095),
        (f"large-integers.csv 'y ~ I(pop**3 / 1e18)' {NORMAL}", [1], None),
        (f"years.csv 'y ~ year + I(year**2)' {NORMAL}", [4060225, -4030, 1], None),
        (f"own-dates.csv {DATED} --visits within", [0.5289], None),
        ("minus-nine.csv 'y ~ t' --cluster id --missing=-9", [0.8109], 0.7139),
        (f"labelled-99.dta 'y ~ t' {NORMAL} --missing 99", [2], None),
        (f"labelled-99.dta 'y ~ t' {NORMAL} --missing 'not recorded'", [2], None),
        ("ids-by-site.csv 'y ~ t' --cluster site,id", [1.1087], 0.6719),
        ("no-header.txt 'y ~ t' --cluster id --columns id,t,y", [1.1087], 0.6719),
        ("trials.csv 'hits ~ t' --cluster id --trials tries", [0.8304], 0.1207),
        ("trials.csv 'cbind(hits, tries - hits) ~ t' --cluster id", [0.8304], 0.1207),
        ("own-weights.csv 'y ~ t' --cluster id --case-weights w", [1.3694], 0.5971),
        (f"overdispersed.csv {COUNTS} --dispersion pearson", [], 0.2746),
    ],
)
def test_estimates(cli, line, estimates, se):
    table = pd.DataFrame(fitted(cli, line)["estimates"])
    assert table["estimate"].tail(len(estimates)).tolist() == pytest.approx(estimates, abs=5e-5, rel=1e-9)
    assert se is None or table["se"].iloc[-1] == pytest.approx(se, abs=5e-5)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"caret.csv 'y ~ t + t^2' {NORMAL}", ["I(t^2)"]),
        (
            f"one-late-visit.csv 'y ~ occasion' {NORMAL} --time day --working ar1",
            ["61 (line 4)", "--visits '0,30,60,90'"],
        ),
        (f"own-dates.csv {DATED}", ["2024-01-05 (line 2)", "--visits within"]),
        (f"baseline-week.csv {SERIAL}", ["--visits 'Baseline,Week 2,Week 4,Week 10'"]),
        (f"labelled-99.dta 'y ~ t' {NORMAL}", ["not recorded", "--missing t=99"]),
        ("minus-nine.csv 'y ~ t' --cluster id", ["'-9'", "--missing"]),
        ("wide.csv 'y ~ arm' --cluster id", ["--wide y"]),
        ("no-header.txt 'y ~ t' --cluster id", ["--columns"]),
        ("trials.csv 'hits ~ t' --cluster id", ["--trials"]),
    ],
)
def test_refusals(cli, line, words):
    status, _, error = cli(*command(line))
    assert status == 2 and all(word in error for word in words), error


@pytest.mark.parametrize(
    ("line", "observations", "words"),
    [
        ("dotted-name.csv 'y ~ C(treat.group) + factor(v)' --cluster id", 96, []),
        (f"named-visit.csv 'y ~ visit' {NORMAL} --time visit --working ar1", 120, ["Visits:    0, 2, 4, 8"]),
        ("ids-007.csv 'y ~ group' --cluster id", 96, ["'7' and '007'"]),
        ("region-na.csv 'y ~ group' --cluster id", 60, ["36 with no 'group'", "--keep group=NA"]),
        ("region-na.csv 'y ~ group' --cluster id --keep NA", 96, []),
        ("merged-ids.xlsx 'y ~ group + bmi' --cluster id --time v", 96, ["merged cell"]),
        ("total-row.csv 'y ~ bmi' --cluster id --family poisson", 96, ["'Total' (line 98)"]),
        ("labels.sav 'y ~ group' --cluster id --reference group=drug", 96, ["Reference: group = drug"]),
        ("wide.csv 'y ~ arm' --cluster id --wide y", 24, ["y1, y2, y3"]),
        ("from-r.rds 'y ~ group' --cluster id", 96, []),
        (f"overdispersed.csv {COUNTS}", 60, ["scale to be 1", "5.6"]),
        (f"qic.csv 'y ~ 1' {NORMAL} --show qic", 16, ["one scale"]),
    ],
)
def test_what_is_used_and_said(cli, line, observations, words):
    found = fitted(cli, line)
    assert found["observations"] == observations and all(word in found["said"] for word in words), found["said"]


@pytest.mark.parametrize(
    "line", [f"day-first.csv {SERIAL}", f"baseline-week.csv {SERIAL} --visits 'Baseline,Week 2,Week 4,Week 10'"]
)
def test_visits_in_their_order(cli, line):
    assert fitted(cli, line)["diagnostics"]["rho"] == pytest.approx(0.2099, abs=5e-5)


def test_a_late_visit_goes_to_its_planned_time(cli):
    model = f"one-late-visit.csv 'y ~ occasion' {NORMAL} --working ar1"
    assert (
        fitted(cli, f"{model} --time day --visits 0,30,60,90")["estimates"]
        == (fitted(cli, f"{model} --time occasion")["estimates"])
    )


def test_predictions_keep_a_statistic_of_the_fitted_rows(cli):
    found = fitted(cli, f"rescaled.csv 'y ~ I(t / t.max())' {NORMAL} --predict rescaled-rows.csv")
    assert [row["mean"] for row in found["predictions"]] == pytest.approx([2, 4])


def test_previous_has_the_files_values(cli):
    model = "--family ordinal --cluster id --time visit"
    ours = fitted(cli, f"previous-from-zero.csv 'y ~ trt + previous' {model} --method transition")
    by_hand = fitted(cli, f"previous-from-zero.csv 'y ~ trt + lagged' {model}")
    assert ours["estimates"][0]["estimate"] == pytest.approx(-0.145, abs=5e-4)
    assert [row["se"] for row in ours["estimates"]] == pytest.approx([row["se"] for row in by_hand["estimates"]])
    assert "72 without the earlier outcomes" in ours["said"]


def test_qic_at_one_scale(cli):
    scale = fitted(cli, f"qic.csv 'y ~ t' {NORMAL}")["diagnostics"]["dispersion"]
    found = [fitted(cli, f"qic.csv 'y ~ {x}' {NORMAL} --show qic --dispersion {scale}") for x in ("1", "t")]
    assert [own["qic"][0]["QICu"] for own in found] == pytest.approx([2913.5, 18.0], abs=0.05)
    assert "one scale" not in found[0]["said"]


def test_fit_reads_the_levels_that_sample_wrote(cli):
    Path("drawn.csv").write_text(cli("sample", CASES / "signs.toml")[1])
    assert "'+" in Path("drawn.csv").read_text()
    fit = geesim.fit("drawn.csv", "y ~ er", cluster="cluster", reference={"er": "-"})
    direct = geesim.fit(geesim.sample(CASES / "signs.toml"), "y ~ er", cluster="cluster")
    pd.testing.assert_frame_equal(fit.table(), direct.table())


def run(name, folder, **options):
    return geesim.run(CASES / f"{name}.toml", folder, **{"workers": 1, "quiet": True, "report": False} | options)


def test_center_takes_the_covariates_expectation(tmp_path):
    summary = run("centre", tmp_path)
    centred, right = (figures(summary, "rejection", estimator=e).at["arm", "value"] for e in ("Centred", "Right"))
    assert centred == right == pytest.approx(0.05, abs=0.028)


def test_sizes_that_follow_the_arm_are_shown_and_warned_of(cli):
    _, out, error = cli("check", CASES / "sorted-sizes.toml", "--format", "csv")
    members = pd.read_csv(io.StringIO(out)).query("quantity.str.startswith('members')")["attained_max"]
    assert members.tolist() == [70, 630, 372, 328]
    ran = cli("run", CASES / "sorted-sizes.toml", "--replicates", 2, "--no-report")[2]
    for said in (error, ran):
        assert "(order = sorted): The clusters' sizes follow 'arm'" in said and "balanced" not in said


def test_power_steps_by_the_arms():
    found = geesim.power(CASES / "power-step.toml", "arm", mcse=0.01, quiet=True)
    assert found.at[0, "clusters"] in (8, 10, 12) and found.at[0, "power"] >= 0.8


def test_no_efficiency_between_links(tmp_path):
    for table in (run("three-links", tmp_path, replicates=50), geesim.limit(CASES / "three-links.toml")):
        assert set(table.query("measure in ('efficiency', 'variance_ratio')")["estimator"]) == {"Logit"}


def test_a_when_that_matches_nothing(tmp_path):
    with pytest.raises(geesim.InputError, match=r"estimators\.B\.when: unknown level of K '30'.*20, 40"):
        run("no-such-level", tmp_path)


def test_a_share_of_zero_is_complete_data():
    study = geesim.Study.load(CASES / "no-dropout-level.toml")
    pd.testing.assert_frame_equal(geesim.sample(study, 0), geesim.sample(study.replace(dropout=None, grid=None)))
    assert geesim.sample(study, 1)["y"].isna().any()


def test_large_clusters(tmp_path):
    assert len(geesim.sample(CASES / "1024-members.toml")) == 20 * 1024
    assert figures(run("100-visits", tmp_path / "a"), "bias").at["rho[99,100]", "used"] == 2
    with pytest.raises(geesim.InputError, match="pairs in all, above the limit"):
        run("2000-members", tmp_path / "b")
    assert not (tmp_path / "b").exists()


def test_an_ordinal_unstructured_fit_seldom_fails(tmp_path):
    summary = run("ordinal-unstructured", tmp_path, replicates=200)
    assert figures(summary, "failure_rate").at["x", "value"] < 0.02
    for measure in ("bias", "se_error"):
        found = figures(summary, measure).loc["x"]
        assert abs(found["value"]) < 4 * found["mcse"]


def test_letters_of_any_script_survive_or_are_warned_of(tmp_path):
    from geesim.results.fonts import fonts_for

    with pytest.warns(geesim.StudyWarning) as caught:
        run("non-latin", tmp_path, report=True)
    latex, said = (tmp_path / "tables" / "all-tables.tex").read_text(encoding="utf-8"), str([*map(str, caught)])
    assert "Жук" in latex and "中文" in latex and "U+04" not in latex and "XeLaTeX" in said
    assert ("plots show boxes" in said) == bool(fonts_for("中文")[1])
    assert fonts_for("Ж\U0010fffd") == ({"DejaVu Sans": "Ж"}, "\U0010fffd")
