"""Dates, schedules, codes, ids and layouts, each against the same data in a plain form."""

import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st

import geesim
from geesim import InputError
from geesim.realdata.coding.visits import odd_times
from support import AT_RANDOM, frame

DATA = frame(clusters=60).rename(columns={"cluster": "id", "visit": "v"})
DATA["x"] = np.random.default_rng(0).uniform(18, 35, len(DATA)).round(1)
DAYS = pd.to_datetime(["2023-10-20", "2023-11-02", "2023-12-01", "2024-01-09"])[DATA["v"] - 1]
SERIAL = {"cluster": "id", "time": "v", "working": "ar1"}
PLAIN = geesim.fit(DATA, "y ~ arm + x", **SERIAL)


def same_fit(data, formula="y ~ arm + x", expected=PLAIN, **options):
    found = geesim.fit(data, formula, **SERIAL | options)
    np.testing.assert_allclose(found.table(), expected.table(), atol=1e-7)
    return str(found)


@pytest.mark.parametrize(
    "spelling",
    ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%d-%b-%y", "%B %d, %Y", "%Y/%m/%d", "%Y%m%d", "%d%b%Y:%H:%M:%S"],
)
def test_dates_give_the_order_and_lags_in_days(tmp_path, spelling):
    DATA.assign(v=DAYS.strftime(spelling).str.upper()).to_csv(path := tmp_path / "d.csv", index=False)
    assert "Visits:    2023-10-20, 2023-11-02, 2023-12-01, 2024-01-09" in same_fit(path)
    in_days = {"method": "alr", "working": None, "association": "lag(v)"}
    by_hand = geesim.fit(DATA.assign(v=(DAYS - DAYS[0]).days), "y ~ arm + x", **SERIAL | in_days)
    same_fit(path, expected=by_hand, **in_days)


@pytest.mark.parametrize("spelling", ["%Y-%m", "%m.%Y", "%m/%Y", "%b %Y", "%Y%m"])
def test_months(tmp_path, spelling):
    DATA.assign(v=DAYS.strftime(spelling)).to_csv(path := tmp_path / "d.csv", index=False)
    for data in (path, pd.read_csv(path)):  # pandas makes numbers of 11.2023
        assert "2023-12-01, 2024-01-01" in same_fit(data)


def test_dates_are_asked_about_only_when_it_matters():
    def dated(*days):
        return DATA.assign(v=np.array(days)[DATA["v"] - 1])

    rising = dated("01/02/2024", "02/03/2024", "03/04/2024", "04/05/2024")
    assert "01/02/2024, 02/03/2024" in same_fit(rising)
    with pytest.raises(InputError, match="--dates day-first"):
        geesim.fit(rising, "y ~ arm", cluster="id", method="alr", association="lag(v)")
    doubtful = dated("05/01/2024", "03/02/2024", "01/03/2024", "02/04/2024")
    with pytest.raises(InputError, match=r"--dates day-first \(2024-01-05\) or --dates month-first \(2024-05-01\)"):
        same_fit(doubtful)
    same_fit(doubtful, dates="day-first")
    same_fit(doubtful.assign(v=doubtful["v"].mask(DATA.index == 2, "04/03/2024")), dates="day-first", visits="within")
    assert "no known order" in str(geesim.fit(doubtful, "y ~ arm", cluster="id", time="v"))
    with pytest.raises(InputError, match="looks like dates but has '31/02/2024' at row 2"):
        same_fit(dated("05/01/2024", "13/02/2024", "31/02/2024", "02/04/2024"))


NEED_A_SCHEDULE = [
    {"working": "unstructured"},
    {"working": None, "method": "transition"},
    {"method": "wgee", "dropout": "previous"},
    {"method": "prentice"},
]


@pytest.mark.parametrize("options", NEED_A_SCHEDULE, ids=str)
@pytest.mark.parametrize(("row", "day"), [(6, 61), (7, 92), (4, -1)])
def test_a_stray_time_is_named(options, row, day):
    data = DATA.assign(v=(30 * DATA["v"] - 30).mask(DATA.index == row, day))
    with pytest.raises(InputError, match=rf"few clusters have {day} \(row {row}\).*--visits"):
        same_fit(data, **options)
    for visits in ("within", [0, 30, 60, 90]):
        same_fit(data, expected=geesim.fit(DATA, "y ~ arm + x", **SERIAL | options), visits=visits, **options)
    assert geesim.fit(data, "y ~ v", cluster="id", time="v", working="exchangeable").converged


def test_other_ways_to_lack_a_schedule():
    days = DATA.assign(v=30 * DATA["v"])
    unscheduled, half_late = pd.concat([days, days[:1].assign(v=45)]), days["v"] + (days["v"] == 60) * days["arm"]
    for data in (unscheduled, days.assign(v=half_late), days.assign(v=days["v"] + days["id"])):
        with pytest.raises(InputError, match="one schedule"):
            same_fit(data)
    assert "30, 45, 60" in str(geesim.fit(unscheduled, "y ~ arm", visits="distinct", **SERIAL))
    with pytest.raises(InputError, match="halfway"):
        same_fit(unscheduled, visits=[30, 60, 90, 120])
    with pytest.raises(InputError, match="30 and 45, both at the visit 40"):
        same_fit(unscheduled, visits=[40, 60, 90, 120])


@given(st.integers(0, 10**6), st.sampled_from([(1, 2, 3, 4, 5, 6), (0, 1, 2, 4, 12, 52)]), st.floats(0, 0.4))
def test_late_starts_gaps_and_dropout_are_a_schedule(seed, times, missed):
    rng, visit = np.random.default_rng(seed), np.arange(6)
    first, last = rng.choice([0, 0, 0, 1, 2], (80, 1)), rng.geometric(0.3, (80, 1))
    cluster, visit = np.nonzero((visit >= first) & (visit <= first + last) & (rng.random((80, 6)) > missed))
    assert not odd_times(cluster, visit, np.array(times, float)).any()


def test_listed_labels_order_the_covariates_levels_too():
    labels = ["Screening", "Baseline", "Month 3", "End"]
    by_hand = geesim.fit(DATA, "y ~ C(v)", **SERIAL)
    assert "v = Screening" in same_fit(DATA.assign(v=np.array(labels)[DATA["v"] - 1]), "y ~ v", by_hand, visits=labels)


def test_a_pair_methods_lags_count_visits_whatever_the_column_visit_holds():
    data = DATA.assign(visit=2 ** DATA["v"], other=2 ** DATA["v"])
    same_fit(data, "y ~ visit", geesim.fit(data, "y ~ other", method="prentice", **SERIAL), method="prentice")


def test_the_dropout_model_reads_an_ordinal_outcomes_own_values():
    data = frame(generator="copula", cutpoints=[-1, 1], coefficients={"arm": 0.3, "visit": 0}, dropout=AT_RANDOM)
    options = {"cluster": "cluster", "family": "ordinal", "method": "wgee", "dropout": "previous"}
    ranks, tens = (geesim.fit(d, "y ~ arm", **options) for d in (data, data.assign(y=10 * data["y"])))
    assert tens.dropout_model().iloc[1, 0] == pytest.approx(ranks.dropout_model().iloc[1, 0] / 10)
    coded = geesim.fit(DATA.assign(y=DATA["y"] + 1), "y ~ arm", cluster="id", time="v", method="transition", event=2)
    assert "1 for the event and 0 otherwise" in str(coded)


GAPPY = DATA.assign(x=DATA["x"].mask(DATA.index.isin([3, 9])), y=DATA["y"].mask(DATA.index == 20))
WITH_GAPS = geesim.fit(GAPPY, "y ~ arm + x", **SERIAL)


@pytest.mark.parametrize(
    ("x", "y", "missing"),
    [(".a", "#NULL!", None), (-99, 9, [-99, 9]), (999.0, -9, "x=999,y=-9"), ("n.d.", "?", {"X": "N.D.", "y": ["?"]})],
)
def test_missing_codes(tmp_path, x, y, missing):
    GAPPY.astype(object).fillna({"x": x, "y": y}).to_csv(tmp_path / "d.csv", index=False)
    summary = same_fit(tmp_path / "d.csv", expected=WITH_GAPS, missing=missing)  # the subject 9 is spared
    assert "3 rows and 0 clusters (1 with no 'y'; 2 with no 'x')" in summary


@pytest.mark.parametrize(("code", "noted"), [(-99, True), (999, True), (99, True), (-9, True), (36, False)])
def test_a_lone_code_gets_a_note(code, noted):
    notes = geesim.fit(GAPPY.fillna({"x": code}), "y ~ x", cluster="id").notes
    assert any(f"--missing x={code}" in note for note in notes) == noted


def labelled(tmp_path, data, **labels):
    pyreadstat.write_sav(data, str(tmp_path / "d.sav"), variable_value_labels=labels)
    return tmp_path / "d.sav"


@pytest.mark.parametrize("formula", ["y ~ log(score)", "score ~ arm", "y ~ offset(score)"])
@pytest.mark.parametrize("labels", [{9: "refused"}, {1: "low", 5: "high", 9: "other"}])
def test_a_labelled_code_is_never_fitted_as_a_number_unasked(tmp_path, formula, labels):
    path = labelled(tmp_path, DATA.assign(score=np.r_[9, DATA.index[1:] % 5 + 1]), score=labels)
    options = {"cluster": "id", "family": "gaussian"}
    with pytest.raises(InputError, match=f"9, labelled '{labels[9]}', at row 1"):
        geesim.fit(path, formula, **options)
    assert geesim.fit(path, formula, missing={"score": 9}, **options).counts["observations"] == 239
    assert f"9 = {labels[9]}" in str(geesim.fit(path, formula, keep={"score": 9}, **options))


def test_value_labels_name_a_level_anywhere(tmp_path):
    data = DATA.assign(arm=DATA["arm"] + 1, y=DATA["y"] + 1, site=DATA["id"] % 2)
    names = {"arm": {1: "placebo", 2: "drug"}, "y": {1: "well", 2: "ill"}, "site": {0: "north", 1: "south"}}
    path, options = labelled(tmp_path, data, v=dict(enumerate("abcd", 1)), **names), {"event": "ill"}
    for term in ("I(arm == 'drug')", "C(arm, Treatment('placebo'))", "factor(arm, levels = c('placebo', 'drug'))"):
        same_fit(path, f"y ~ {term} + x", visits=list("abcd"), **options)
    for reference in ("placebo", 1):
        fit = geesim.fit(path, "y ~ arm + x", reference={"arm": reference}, **SERIAL, **options)
        np.testing.assert_allclose(fit.contrast("arm[T.drug]", "arm[T.2]")["estimate"], PLAIN.estimates["arm"])
        for arms in (["drug"], [2]):
            expected = PLAIN.predict(pd.DataFrame({"arm": [1], "x": 20}))["mean"]
            np.testing.assert_allclose(fit.predict(pd.DataFrame({"arm": arms, "x": 20}))["mean"], expected)
    strata = geesim.fit_strata(path, "y ~ x", cluster="id", strata="site", shares={"north": 1, "south": 3}, **options)
    assert strata["share"].unique().tolist() == [0.25, 0.75, 1]


def test_text_is_compared_after_normalisation():
    def mixed(texts):
        return [unicodedata.normalize("NFD" if i % 3 else "NFC", text) for i, text in enumerate(texts)]

    data = DATA.assign(id=mixed("é" + DATA["id"].astype(str)), arm=mixed(np.where(DATA["arm"], "traité", "témoin")))
    same_fit(data, reference={"arm": mixed(["", "témoin"])[1]})


def test_ids_given_once_are_not_dropped_in_silence():
    with pytest.raises(InputError, match="Fill the id down"):
        same_fit(DATA.assign(id=DATA["id"].mask(DATA["id"].duplicated())))


def test_merged_cells_and_subtotals_in_both_kinds_of_workbook(tmp_path):
    rows = [*DATA.to_numpy().tolist(), ["Grand total", None, None, 77, 6000.5]]
    old, new = xlwt.Workbook(), openpyxl.Workbook()
    sheet = old.add_sheet("Data")
    for i, row in enumerate([list(DATA.columns), *rows]):
        new.active.append(row)
        for j, cell in enumerate(row):
            if j in (0, 2) and 0 < i <= 240:
                if i % 4 == 0:
                    sheet.write_merge(i - 3, i, j, j, cell)
                    new.active.merge_cells(start_row=i - 2, end_row=i + 1, start_column=j + 1, end_column=j + 1)
            else:
                sheet.write(i, j, cell)
    for book, name in ((old, "d.xls"), (new, "d.xlsx")):
        book.save(tmp_path / name)
        summary = same_fit(tmp_path / name)
        assert "merged cell in 'id', 'arm'" in summary and "1 that summarise the others" in summary


def test_a_cluster_may_be_called_all():
    same_fit(DATA.assign(id=DATA["id"].astype(str).replace({"60": "All"})))


@pytest.mark.parametrize("suffixes", [["1", "2", "3", "10"], ["_w0", "_w2", "_w4", "_w12"], [".0", ".1", ".2", ".3"]])
def test_wide_files(suffixes):
    wide = DATA.pivot(index=["id", "arm"], columns="v", values=["y", "x"])
    wide.columns = [stem + suffixes[v - 1] for stem, v in wide.columns]
    wide = wide.iloc[:, ::-1].reset_index().assign(year=2024)
    with pytest.raises(InputError, match="--wide y,x"):
        geesim.fit(wide, "y ~ arm + x", cluster="id")
    same_fit(wide, wide="y,x")
    same_fit(wide, wide=["y", "x"], time=None)


@pytest.mark.parametrize("name", ["d.csv", "d.txt", "d.xlsx"])
def test_files_with_no_header(tmp_path, name):
    if name == "d.xlsx":
        DATA.to_excel(tmp_path / name, header=False, index=False)
    else:
        DATA.to_csv(tmp_path / name, header=False, index=False, sep=";" if name == "d.csv" else " ")
    with pytest.raises(InputError, match="Name the 5 columns in order"):
        same_fit(tmp_path / name)
    assert "240 observations" in same_fit(tmp_path / name, columns=list(DATA.columns))
    with pytest.raises(InputError, match=r"fields|names"):
        same_fit(tmp_path / name, columns=["id", "v", "arm", "y"])


@pytest.mark.parametrize(
    ("clusters", "size", "formula", "options", "message"),
    [
        (20, 2000, "y ~ x", {"method": "alr"}, "pairs of members"),
        (500, 270, "y ~ x", {"method": "prentice", "working": "ar1"}, "pairs of members"),
        (2500, 4, "y ~ C(g)", {}, "2,000 columns"),
        (2500, 4, "y ~ C(g %% 300)", {"covariance": "bc2"}, "small-sample correction"),
    ],
)
def test_what_would_take_gigabytes_is_refused(clusters, size, formula, options, message):
    row = np.arange(clusters * size)
    data = pd.DataFrame({"id": row // size, "v": row % size, "x": np.sin(row), "g": row % 2000, "y": row % 3 == 0})
    with pytest.raises(InputError, match=message):
        geesim.fit(data, formula, cluster="id", time="v", **options)


def test_a_minus_sign_is_not_spacing():
    data, options = DATA.assign(x_v=1.0, o=DATA["x"] / 10), {"cluster": "id", "family": "gaussian"}

    def mean(formula, **more):
        return geesim.fit(data, formula, **options, **more).estimates.item()

    assert mean("x ~ 1", offset="-o") == pytest.approx(1.1 * DATA["x"].mean())
    assert mean("-x ~ 1") == pytest.approx(-DATA["x"].mean())
    assert mean("x-v ~ 1") == mean("x - v ~ 1") == pytest.approx(DATA["x"].mean() - 2.5)
    assert mean("y ~ 1", offset="x-v") == pytest.approx((DATA["y"] - DATA["x"]).mean() + 2.5)
    for formula, offset, message in (("scale(x) ~ 1", None, "own row"), ("x ~ offset(o)", "o", "one place")):
        with pytest.raises(InputError, match=message):
            mean(formula, offset=offset)


@pytest.mark.parametrize("outcome", ["factor(y)", "I(word == 'b')", "y > 0.5"])
def test_an_outcome_may_be_an_expression(outcome):
    same_fit(DATA.assign(word=np.where(DATA["y"], "b", "a")), f"{outcome} ~ arm + x")


@pytest.mark.parametrize(
    ("names", "visits"),
    [
        ("y-7 y0 y14", "-7, 0, 14"),
        ("y_-7 y_-2 y_-1", "-7, -2, -1"),
        ("y-1 y-2 y-3", "1, 2, 3"),
        ("y_a y_b y_total", "a, b"),
    ],
)
def test_what_follows_a_wide_stem(names, visits):
    wide = pd.DataFrame(np.arange(9.0).reshape(3, 3) ** 2, columns=names.split()).assign(id=[1, 2, 3])
    summary = str(geesim.fit(wide, "y ~ 1", cluster="id", time="day", family="gaussian", wide="y"))
    assert summary.split("Visits:")[1].split("\n")[0].split(" (")[0].strip() == visits


@pytest.mark.parametrize("label", ["All patients", "Mean (SD)", "N", "TOTAL:"])
def test_more_rows_that_summarise(label):
    same_fit(pd.concat([DATA, pd.DataFrame([{"id": label, "v": 1, "y": 1, "x": 26.0, "arm": 0}])]))
    subtotals = DATA.groupby("id", as_index=False).sum().assign(v="Total")
    assert "60 that summarise" in same_fit(pd.concat([DATA, subtotals]).sort_values("id"))


def test_digits_stay_a_number_in_arithmetic():
    data = DATA.assign(v=DAYS.strftime("%Y%m%d").astype(int), late=DATA["v"] == 4)
    assert "looks like dates" in same_fit(data, "y ~ I(v >= 20240101)", geesim.fit(data, "y ~ late", **SERIAL))


def test_a_birth_year_is_not_in_the_future():
    data = DATA.assign(born=np.where(DATA["arm"], "15JAN60", "15JAN00"))
    slope = geesim.fit(data, "y ~ born + x", **SERIAL).estimates["born"]
    assert slope == pytest.approx(-PLAIN.estimates["arm"] / 14_610)


def test_levels_that_would_vanish():
    data = DATA.assign(g=np.array(["AA", "Aa", "aa"])[DATA["id"] % 3], one="only")
    fit = geesim.fit(data, "y ~ g + one", cluster="id")
    assert list(fit.estimates.index[1:]) == ["g[T.Aa]", "g[T.aa]"] and "'one' is only in every" in str(fit)
