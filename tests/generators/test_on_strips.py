"""The generators' fast paths against the code that states them."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geesim.core.classes import pair_index
from geesim.generators.laws.chain import Chain
from geesim.generators.laws.normal import latent_correlation
from geesim.generators.laws.series import for_steps
from geesim.generators.streams import Streams
from support import ARM, DOSE, process

WITH_X = {"covariates": {"arm": ARM, "x": DOSE}, "mean": "arm + x"}
MATRIX = [[1, 0.3, -0.1, 0], [0.3, 1, 0.2, 0.1], [-0.1, 0.2, 1, 0.4], [0, 0.1, 0.4, 1]]


@given(
    st.sampled_from([("exchangeable", 0.3), ("exchangeable", -0.1), ("ar1", 0.5), ("ar1", -0.3), ("fixed", MATRIX)]),
    st.sampled_from([4, [2, 4], {"uniform": [1, 4]}]),
    st.floats(0, 1.5),
    st.booleans(),
)
def test_the_chain_draws_and_refuses_as_the_regression_does(association, size, slope, clip):
    correlation = {"structure": association[0], "value": association[1]}
    own = process(
        size=size, correlation=correlation, clip=clip, coefficients={"Intercept": -0.3, "arm": 0.2, "x": 0.0}, **WITH_X
    )
    own.outcome.beta[-1] = slope  # after the design has been checked, so that some clusters have no law
    rows, found = own.design.draw_rows(np.random.default_rng(0), own.design.stratum, 1), []
    for of in (Chain.of, lambda _: None):
        with mock.patch.object(Chain, "of", of):
            law, fresh = own.outcome.law(rows), own.outcome.law(rows)
        found.append((law.draw(np.random.default_rng(1), np.arange(200)[None]), law.invalid, fresh.invalid))
    assert law.chain is None
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@given(st.integers(1, 3), st.floats(-0.6, 0.97), st.floats(0.1, 3))
def test_the_series_gives_the_correlation_that_owens_function_does_or_none(L, rho, spread):
    eta = np.sort(np.random.default_rng(L).normal(0, 1, (20, 3, L)), axis=2) * spread
    means, (j, k) = 1 / (1 + np.exp(-eta)), pair_index(3)
    a, b = means[:, j, :, None], means[:, k, None, :]
    furthest = np.minimum(a, b) if rho > 0 else np.maximum(a + b - 1, 0)
    covariance = abs(rho) * (furthest - a * b).sum(axis=(2, 3))
    goal = covariance + (a * b).sum(axis=(2, 3))
    expected = latent_correlation(a.reshape(-1, L), b.reshape(-1, L), goal.ravel()).reshape(goal.shape)
    found = for_steps(means, j, k, covariance)
    left = np.isnan(found)
    np.testing.assert_allclose(found[~left], expected[~left], atol=1e-7)
    assert not (left & (np.abs(expected) < 0.85) & (np.abs(eta).max() < 4)).any()


@pytest.mark.parametrize("key", ["dropout", "missed"])
def test_absences_are_drawn_with_the_stated_probabilities(key):
    model = {
        "model": "previous * x + offset(0.5 * visit)",
        "coefficients": {"Intercept": -2, "previous": 1, "x": 0.5, "previous:x": -1},
    }
    own = process(coefficients={"Intercept": -0.3, "arm": 0.2, "x": 0.1}, **WITH_X, **{key: model})
    hazard, complete = getattr(own, key), own.draw(1, 0, 3, complete=True)[0]
    stay, seen = hazard.draw(np.random.default_rng(2), complete)
    uniform = np.random.default_rng(2).random((3, 200, 1 if key == "dropout" else 4))
    np.testing.assert_allclose(stay, hazard.stay(complete), rtol=1e-12)
    np.testing.assert_array_equal(seen, uniform < hazard.seen(hazard.stay(complete), complete))


@given(st.integers(0, 2**63), st.integers(1, 3), st.integers(1, 40))
def test_streams_give_each_chunk_the_numbers_of_its_own_generator(seed, chunks, size):
    def requests(rng, rows):
        chances = np.array([0.2, 0.5, 0.3])
        return [
            rng.random((rows, size)),
            rng.standard_normal((rows, 2)),
            rng.uniform(-1.3, 2.1, (rows, size)),
            rng.choice(np.array([4, 5, 9]), (rows, size), p=chances),
            rng.normal(1.0, 0.3, (rows, size)),
            rng.choice(3, (rows, 1), p=chances),
        ]

    ours, theirs = ([np.random.default_rng([seed, i]) for i in range(chunks)] for _ in range(2))
    expected = zip(*(requests(rng, 2) for rng in theirs), strict=True)
    for found, parts in zip(requests(Streams(ours), 2 * chunks), expected, strict=True):
        np.testing.assert_array_equal(found, np.concatenate(parts))
