import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import geesim
from geesim import InputError

CLEAN = geesim.datasets.load("wheeze16").assign(
    age=lambda d: d["age"] + 0.25, wheeze=lambda d: d["wheeze"].mask(d.index == 5)
)
FORMULA, OPTIONS = "wheeze ~ city + age + smoke", {"cluster": "id", "time": "age", "working": "ar1"}
ANSWERS = CLEAN.assign(wheeze=CLEAN["wheeze"].map({0: "No", 1: " yes"}), id="child " + CLEAN["id"].astype(str))
SHOUTED = CLEAN.rename(columns=lambda name: f" {name.upper()} ")


def text(frame=CLEAN, encoding="utf-8", before="", after="", **options):
    return lambda path: path.write_bytes((before + frame.to_csv(**{"index": False} | options) + after).encode(encoding))


def workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["see the next sheet"]}).to_excel(book, sheet_name="About")
        ANSWERS.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)


def labelled(path):
    coded = CLEAN.assign(wheeze=2 - CLEAN["wheeze"])
    pyreadstat.write_sav(coded, str(path), variable_value_labels={"wheeze": {1: "Yes", 2: "No"}})


FORMS = {
    "semicolons.csv": text(sep=";", decimal=",", lineterminator="\r\n", encoding="utf-8-sig"),
    "quoted commas.csv": text(decimal=","),
    "unicode.txt": text(sep="\t", encoding="utf-16"),
    "no mark.txt": text(sep="|", encoding="utf-16-be"),
    "windows.csv": text(encoding="cp1252", before="Étude, 1984\n\n"),
    "titles.csv": text(before='sep=,\n"An open quote, in a title\n,,,,\n', after="\n,,,,\n# the end\n"),
    "spaces.txt": text(sep=" ", na_rep="."),
    "r.txt": text(sep=" ", na_rep="NA", index=True, index_label=False),
    "names.csv": text(SHOUTED, index=True),
    "answers.csv": text(ANSWERS.sample(frac=1, random_state=1)),
    "booleans.csv": text(CLEAN.assign(wheeze=CLEAN["wheeze"].map({0: "FALSE", 1: "TRUE"})), lineterminator="\r"),
    "packed.csv.gz": lambda path: path.write_bytes(gzip.compress(CLEAN.to_csv(index=False).encode())),
    "book.xlsx": workbook,
    "table.parquet": lambda path: CLEAN.set_index("id").to_parquet(path),
    "stata.dta": lambda path: CLEAN.to_stata(path, write_index=False),
    "sas.xpt": lambda path: pyreadstat.write_xport(SHOUTED.rename(columns=str.strip), str(path)),
    "spss.sav": labelled,
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_clean_fit(tmp_path, name):
    FORMS[name](tmp_path / name)
    clean, found = (geesim.fit(data, FORMULA, **OPTIONS) for data in (CLEAN, tmp_path / name))
    pd.testing.assert_frame_equal(found.table(), clean.table(), atol=1e-8)
    assert (found.counts["rows_dropped"], found.counts["observations"]) == (1, 63)


def test_the_summary_names_the_event():
    assert "the event is wheeze = yes" in str(geesim.fit(ANSWERS, FORMULA, **OPTIONS))
    flipped = geesim.fit(ANSWERS, FORMULA, event="no", **OPTIONS)
    np.testing.assert_allclose(flipped.estimates, -geesim.fit(CLEAN, FORMULA, **OPTIONS).estimates)


def changed(column, row, value):
    return CLEAN.astype({column: object}).assign(**{column: lambda d: d[column].mask(d.index == row, value)})


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (text(changed("wheeze", 7, 3)), r"'wheeze' is not binary.*line 9.*poisson"),
        (text(CLEAN.assign(wheeze=CLEAN["wheeze"] + 1)), "say which is the event"),
        (text(changed("age", 1, 9.25)), r"'id' = 1 has 'age' = 9.25 twice, at line 2 and line 3"),
        (text(changed("smoke", 2, "n.d.")), r"'smoke' looks numeric but has 'n.d.' at line 4"),
        (text(changed("smoke", 2, "__import__('os')")), "looks numeric"),
        (text(changed("smoke", 2, "1,5")), "both decimal marks"),
        (
            text(ANSWERS.assign(age=CLEAN["age"].map("{:.3f}".format).str.replace(".", ","))),
            "decimal mark or a thousands separator",
        ),
        (
            text(CLEAN.assign(age=CLEAN["age"].map({9.25: "start", 10.25: "a", 11.25: "b", 12.25: "end"}))),
            "order of the times",
        ),
        (text(CLEAN.assign(smoke=CLEAN["age"] * 2)), "'smoke' is aliased"),
        (text(CLEAN.assign(smoke=np.nan)), "'smoke' has no values"),
        (text(CLEAN.rename(columns={"smoke": "smokes"})), "unknown column 'smoke'; did you mean 'smokes'"),
        (text(CLEAN.assign(AGE=1).rename(columns={"age": "Age"})), "2 columns are called 'age'"),
        (text(after="1,portage,9,5,0,1\n"), "line 66 has 6 fields and the header has 5"),
        (text(CLEAN[:0]), "no rows below the header"),
        (lambda path: path.write_bytes(b"PK\x03\x04 broken"), "cannot be read"),
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: None, "does not exist"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, write, message):
    write(tmp_path / "data.csv")
    with pytest.raises(InputError, match=message):
        geesim.fit(tmp_path / "data.csv", FORMULA, **OPTIONS)


def test_text_visits_are_in_natural_order():
    weeks = CLEAN.assign(week="Week " + (CLEAN["age"] - 0.25).astype(int).astype(str))
    found, clean = geesim.fit(weeks, FORMULA, **OPTIONS | {"time": "week"}), geesim.fit(CLEAN, FORMULA, **OPTIONS)
    pd.testing.assert_frame_equal(found.table(), clean.table())


def test_the_order_of_text_levels_is_asked_for():
    data = CLEAN.assign(amount=CLEAN["smoke"].map({0: "low", 1: "medium", 2: "high"}))
    options = {"cluster": "id", "family": "ordinal"}
    with pytest.raises(InputError, match="give its order, lowest first"):
        geesim.fit(data, "amount ~ age", **options)
    named = geesim.fit(data, "amount ~ age", levels=["low", "medium", "high"], **options)
    pd.testing.assert_frame_equal(named.table(), geesim.fit(data, "smoke ~ age", **options).table())


def test_labelled_codes_are_not_taken_for_numbers_unasked(tmp_path):
    pyreadstat.write_dta(
        CLEAN, str(tmp_path / "d.dta"), variable_value_labels={"smoke": {0: "none", 1: "some", 2: "much"}}
    )
    with pytest.raises(InputError, match=r"C\(smoke\) for categories"):
        geesim.fit(tmp_path / "d.dta", FORMULA, **OPTIONS)
    assert "2 = much" in str(geesim.fit(tmp_path / "d.dta", "wheeze ~ I(smoke)", cluster="id"))
