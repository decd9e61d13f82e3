import html

import numpy as np
import pandas as pd
import pytest
import textbook

import geesim
from geesim.core.mixtures import MIXTURES
from geesim.experiments import published
from geesim.experiments.published.lee_ordinal import TOLERANCE
from geesim.experiments.published.qaqish_efficiency import efficiencies
from geesim.results import comparison
from geesim.results.comparison import Ours
from support import SHARED


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.long) if name == "wang-four-level" else name for name in published.NAMES],
)
def test_a_short_rerun_agrees_with_print(tmp_path, name):
    """`make test-slow` does the same at the printed size, on several seeds."""
    found = geesim.reproduce(name, tmp_path, replicates=1000 if name == "perin-ordinal" else 100, workers=1, quiet=True)
    ok = found.query("status == 'ok' and verdict != 'not computed'")
    assert (ok["verdict"] == "agrees").mean() >= (1 if name in ("lecture-examples", "qaqish-orth") else 0.98)
    assert (found["verdict"] == "not computed").sum() == {"qaqish-orth": 43, "chowdhury-sinha": 15}.get(name, 0)
    printed, written = (
        published.find(name).printed(),
        pd.read_csv(tmp_path / name / "comparison.csv", dtype=str, keep_default_na=False),
    )
    assert list(written.columns) == [*printed.columns, "ours", "mcse", "z", "verdict"]
    pd.testing.assert_frame_equal(written[printed.columns], printed)
    page = (tmp_path / name / "report.html").read_text()
    assert page.index("Comparison with print</h2>") < page.index("Tables</h2>")
    assert all(note in html.unescape(page) for note in found.query("verdict in ('explained', 'open')")["note"])
    missed = found.query("verdict not in ('agrees', 'not computed')")
    assert ((missed["verdict"] == "open") == (missed["status"] == "unspecified")).all()
    assert "ok cells" not in page and (tmp_path / name / "plots" / "printed.png").exists()
    assert f'<a href="{name}/report.html">' in (tmp_path / "index.html").read_text()
    beside = "".join(path.read_text() for path in (tmp_path / name).glob("tables/table-*.csv"))
    assert not beside or f"[{printed['value'].iloc[0]}]" in beside or name == "qaqish-orth"


@pytest.mark.skipif(not SHARED.exists(), reason="needs the transcriptions")
@pytest.mark.parametrize("name", published.NAMES)
def test_the_shipped_figures_and_statuses_are_the_transcribed_ones(name):
    source = pd.read_csv(SHARED / "published" / f"{name.replace('-', '_')}.csv", dtype=str, keep_default_na=False)
    pd.testing.assert_frame_equal(published.find(name).printed().drop(columns="note"), source.drop(columns="note"))


def test_the_figures_that_are_no_independent_check_are_counted():
    printed = published.find("perin-dropout").printed().query("status == 'ok'").assign(verdict="agrees")
    assert published.find("perin-dropout").inferred(printed) == 35
    assert published.find("perin-dropout").inferred(printed.query("table == '2.1'")) == 20
    ratios = published.find("lee-ordinal").printed().query("status == 'ok' and estimator.str.contains('/')")["value"]
    passed = sum(Ours(1.0, tolerance=TOLERANCE * float(value)).agrees(value) for value in ratios)
    assert f"for {passed} of the {len(ratios)} variance ratios" in published.find("lee-ordinal").remarks[0]


def test_z_allows_for_rounding():
    """Rounding to whole numbers has as much spread here as the two runs together."""
    rng, sd = np.random.default_rng(0), 0.2
    truths = rng.uniform(0, 100, 4000)
    printed = pd.DataFrame({"table": "1", "value": [f"{x:.0f}" for x in rng.normal(truths, sd)], "status": "ok"})
    found = comparison.compare(printed, [Ours(x, sd, 1000) for x in rng.normal(truths, sd)])
    (row,) = comparison.verdicts(found, "table").to_dict("records")
    assert found["z"].std() > 1.35 and abs(float(row["SD of z"]) - 1) < 0.04 and abs(float(row["Mean z"])) < 0.05


def test_the_rule_of_agreement():
    ours = Ours(50.0, mcse=1.0, replicates=3000)  # the printed run's error is then the root of 3, and the two make 2
    assert ours.agrees("58") and not ours.agrees("59") and not ours.agrees("58.1")
    assert Ours(0.2248).agrees("0.22") and not Ours(0.2248).agrees("0.23")


@pytest.mark.parametrize(("truth", "rho"), [("madsen", 0), *((truth, 0.3) for truth in MIXTURES)])
def test_the_exact_efficiencies_agree_with_an_independent_calculation(truth, rho):
    methods = [("orth", truth), *((name, None) for name in ("alr", "pairwise", "lipsitz", "prentice"))]
    methods += [("orth", working) for working in MIXTURES]
    expected = [textbook.exchangeable_efficiency(name, truth, 0.2, rho, (5, 25), working) for name, working in methods]
    table = efficiencies()
    own = table[(table["truth"] == truth) & (table["rho"] == rho) & (table["parameter"] == "log odds ratio")]
    assert own["efficiency"].tolist() == pytest.approx(expected, abs=1e-4)
    assert table["efficiency"].between(0, 1 + 1e-4).all()
