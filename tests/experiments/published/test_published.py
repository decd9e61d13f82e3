import html

import pandas as pd
import pytest
import textbook

import geesim
from geesim.core.mixtures import MIXTURES
from geesim.experiments import published
from geesim.experiments.published.qaqish_efficiency import efficiencies
from geesim.results.comparison import Ours
from support import SHARED


@pytest.mark.parametrize("name", published.NAMES)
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
    assert all(note in html.unescape(page) for note in found.query("verdict == 'explained'")["note"])


@pytest.mark.skipif(not SHARED.exists(), reason="needs the transcriptions")
@pytest.mark.parametrize("name", published.NAMES)
def test_the_shipped_figures_and_statuses_are_the_transcribed_ones(name):
    source = pd.read_csv(SHARED / "published" / f"{name.replace('-', '_')}.csv", dtype=str, keep_default_na=False)
    pd.testing.assert_frame_equal(published.find(name).printed().drop(columns="note"), source.drop(columns="note"))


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
