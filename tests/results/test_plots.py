import numpy as np
import pytest
from matplotlib.figure import Figure

import geesim
from geesim.results.plots.of_replicates import zip_intervals
from support import AT_RANDOM, snapshot, study


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plots")
    methods = {"A": {"method": "gee"}, "B": {"method": "gee", "working": "exchangeable"}}
    top = {"grid": {"K": [200, 50, 100], "n": [3, 4]}, "summary": {"reference": "B"}}
    summary = geesim.run(
        study(methods, top, clusters="$K", size="$n", dropout=AT_RANDOM), folder, quiet=True, report=False
    )
    return folder, summary.query("parameter == 'arm'")


def bars(ax, series):
    """(points, 2 ends, 2 axes)."""
    return np.array(ax.containers[series].lines[2][0].get_segments())


def test_a_measure_against_a_factor_shows_the_summary_with_its_error(run):
    folder, summary = run
    before = snapshot(folder)
    figure = geesim.plot(folder, "factor", parameter="arm", measure="mse", factor="K")
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG") and snapshot(folder) == before
    assert "MSE of arm against K" in figure.get_label()
    for ax, n in zip(figure.axes, (3, 4), strict=True):
        own = summary.query("measure == 'mse' and estimator == 'B' and n == @n").sort_values("K")
        assert ax.get_title().endswith(str(n))
        np.testing.assert_allclose(bars(ax, 1)[:, 0, 0], own["K"], atol=2)
        np.testing.assert_allclose(bars(ax, 1)[:, :, 1].mean(axis=1), own["value"])
        np.testing.assert_allclose(np.ptp(bars(ax, 1)[:, :, 1], axis=1), 3.92 * own["mcse"], rtol=1e-3)


def test_the_nested_loops_have_bands(run):
    folder, summary = run
    ax = geesim.plot(folder, "nested-loop", parameter="arm", measure="bias").axes[0]
    own = summary.query("measure == 'bias' and estimator == 'A'")
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((own["value"] + 1.96 * own["mcse"]).max(), rel=1e-3)


@pytest.mark.parametrize("kind", ["spread", "lollipop"])
def test_chosen_scenarios_and_estimators(run, kind):
    folder, summary = run
    ax = geesim.plot(folder, kind, parameter="arm", estimators="B", where={"K": [50, 100.0], "n": 4}).axes[0]
    own = summary.query("measure == 'bias' and estimator == 'B' and K < 200 and n == 4")
    drawn = np.concatenate([bars(ax, i) for i in range(len(ax.containers))])
    np.testing.assert_allclose(drawn[:, :, 0].mean(axis=1), own["value"])
    np.testing.assert_allclose(np.ptp(drawn[:, :, 0], axis=1), 3.92 * own["mcse"], rtol=1e-3)


def test_a_plot_says_what_it_leaves_out(run):
    with pytest.warns(geesim.StudyWarning, match="Of 6 scenarios, the 2"):
        geesim.plot(run[0], "zip")


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("lolipop", {}, "lollipop"),
        ("factor", {"measure": "coverag"}, "coverage"),
        ("factor", {"where": {"K": 60}}, "level of K"),
        ("factor", {"where": {"K": 50}, "factor": "K"}, "one level"),
        ("zip", {"measure": "bias"}, "takes no `measure`"),
        ("zip", {"parameter": "rho"}, "no coverage"),
        ("spread", {"paramter": "arm"}, "paramter"),
    ],
)
def test_a_mistake_is_named(run, kind, options, message):
    with pytest.raises(geesim.InputError, match=message):
        geesim.plot(run[0], kind, **options)


def test_tied_estimates_leave_no_gap_in_the_zip_plot():
    _, centile, covers = zip_intervals(np.repeat([0.0, 1.0, 3.0], [50, 40, 10]), np.full(100, 1.96), 0.0)
    np.testing.assert_allclose(np.diff(centile), 1)
    assert covers.tolist() == [True] * 90 + [False] * 10
