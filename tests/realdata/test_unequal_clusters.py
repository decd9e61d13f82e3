"""Clusters of very different sizes are held in panels of their own, which must change no result."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import geesim
from geesim.realdata.arranging import in_panels, sort_rows


def test_every_row_is_in_one_panel_whatever_the_sizes():
    for counts in itertools.product(range(4), repeat=5):
        sizes = np.repeat([1, 2, 3, 4, 8], counts)
        if len(sizes):
            cluster = np.repeat(np.arange(len(sizes)), sizes)
            rows = sort_rows(cluster, None, np.arange(len(cluster), dtype=float), {})
            held = np.concatenate([panel.y.ravel() for panel in in_panels(rows, by_visit=False, single=False)])
            assert sorted(held[~np.isnan(held)]) == list(range(len(cluster))), counts


def test_a_panel_with_as_many_places_as_the_data_have_rows():
    """geepack gives these values."""
    data = pd.DataFrame({"id": np.repeat(range(5), [1, 1, 3, 3, 4]), "y": [10, 10, 1, 2, 3, 0, 1, 2, 1, 2, 3, 1]})
    fit = geesim.fit(data, "y ~ 1", cluster="id", family="gaussian")
    assert (fit.estimates.iloc[0], fit.se.iloc[0]) == pytest.approx((3.0, 1.0801), abs=5e-5)


@given(st.lists(st.integers(1, 9), min_size=3, max_size=12), st.booleans())
def test_independence_is_least_squares_with_any_gaps(sizes, timed):
    rng, cluster = np.random.default_rng(sizes), np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame({"id": cluster, "x": rng.normal(size=len(cluster)), "y": rng.normal(size=len(cluster))})
    data["t"] = np.concatenate([np.sort(rng.choice(9, size, replace=False)) for size in sizes])
    fit = geesim.fit(data, "y ~ x", cluster="id", time="t" if timed else None, family="gaussian")
    np.testing.assert_allclose(fit.estimates, np.polyfit(data["x"], data["y"], 1)[::-1], atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"units": "ward", "working": "nested"},
        {"time": "t", "association": "lag(t)"},
        {"time": "t", "association": "lag(t)", "method": "alr"},
        {"units": "ward", "working": "nested", "method": "maee"},
    ],
    ids=str,
)
def test_a_panel_without_pairs(options, monkeypatch):
    rng, sizes = np.random.default_rng(1), [1] * 30 + [8] * 30
    cluster, place = np.repeat(np.arange(60), sizes), np.concatenate([np.arange(size) for size in sizes])
    y = 1 * (rng.normal(size=60)[cluster] > rng.logistic(size=len(cluster)))
    data = pd.DataFrame({"id": cluster, "t": place, "ward": place // 4, "x": rng.normal(size=len(y)), "y": y})
    apart = geesim.fit(data, "y ~ x", cluster="id", **options)
    monkeypatch.setattr(
        "geesim.realdata.preparing.in_panels", lambda rows, **given: in_panels(rows, **given | {"single": True})
    )
    together = geesim.fit(data, "y ~ x", cluster="id", **options)
    assert apart.converged
    np.testing.assert_allclose([apart.estimates, apart.se], [together.estimates, together.se], atol=1e-7)
