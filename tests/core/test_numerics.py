import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import fractional_matrix_power
from scipy.special import expit

from geesim.core import linalg, pairs
from geesim.core.arrays import distinct
from geesim.core.classes import classify
from geesim.core.families import LINKS

means = st.floats(0.01, 0.99)
seeds = st.integers(0, 10_000)


@given(seeds, st.integers(1, 7))
def test_solve_agrees_with_lapack(seed, k):
    rng = np.random.default_rng(seed)
    X, B = rng.normal(size=(3, 12, k)), rng.normal(size=(3, k, 2))
    A = X.swapaxes(1, 2) @ X
    solution, full_rank = linalg.solve(A, B)
    assert full_rank.all()
    np.testing.assert_allclose(solution, np.linalg.solve(A, B), atol=1e-9)


def test_one_singular_matrix_spoils_no_other_and_units_do_not_matter():
    A = np.array([[[1.0, 1.0], [1.0, 1.0]], [[1e-20, 0.0], [0.0, 1e20]], [[np.nan, 0.0], [0.0, 1.0]]])
    solution, full_rank = linalg.solve(A, np.ones((2, 1)))
    assert full_rank.tolist() == [False, True, False]
    np.testing.assert_allclose(solution[:2, :, 0], [[1, 0], [1e20, 1e-20]])


def test_inverse_square_root_is_the_principal_one_or_nan():
    M = np.array([[[0.9, 300.0], [1e-4, 0.4]], [[0.0, 0.0], [0.0, 1.0]]])
    root = linalg.inverse_square_root(M)
    np.testing.assert_allclose(root[0], fractional_matrix_power(M[0], -0.5), rtol=1e-9)
    assert np.isnan(root[1]).all()


def test_logistic_is_accurate_into_the_tails():
    eta = np.linspace(-33, 33, 2001)
    mu, slope = LINKS["logit"].inverse(eta)
    np.testing.assert_allclose(mu, expit(eta), rtol=1e-13)
    np.testing.assert_allclose(slope, expit(eta) * expit(-eta), rtol=1e-13)
    assert np.isnan(LINKS["logit"].inverse(np.array([np.nan]))[0]).all()


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_links_invert_and_differentiate(link):
    mu = np.array([0.05, 0.4, 0.9])
    eta = link.forward(mu)
    np.testing.assert_allclose(link.inverse(eta)[0], mu)
    np.testing.assert_allclose(
        link.inverse(eta)[1], (link.inverse(eta + 1e-6)[0] - link.inverse(eta - 1e-6)[0]) / 2e-6, rtol=1e-6
    )


@given(means, means, st.floats(-8, 8))
def test_joint_has_the_odds_ratio(a, b, log_odds_ratio):
    joint = pairs.joint_from_odds_ratio(a, b, np.exp(log_odds_ratio))
    assert pairs.log_odds_ratio_from_joint(a, b, joint) == pytest.approx(log_odds_ratio, abs=1e-7)


@given(st.lists(st.tuples(st.sampled_from([0.0, -0.0, 1.0, 0.5, np.nan]), st.integers(0, 2)), min_size=1))
def test_distinct_numbers_rows_in_order_of_appearance(rows):
    first, index = distinct([np.array(rows)])
    keys = [(str(a + 0.0), b) for a, b in rows]
    unique = list(dict.fromkeys(keys))
    assert index.tolist() == [unique.index(key) for key in keys]
    assert first.tolist() == [keys.index(key) for key in unique]


@given(seeds)
def test_members_share_a_class_just_when_their_keys_are_equal(seed):
    keys = np.random.default_rng(seed).integers(3, size=(2, 3, 7))
    classes, representative = classify([keys], 7)
    np.testing.assert_array_equal(np.take_along_axis(keys, np.take_along_axis(representative, classes, 2), 2), keys)
    np.testing.assert_array_equal(classes[..., None] == classes[..., None, :], keys[..., None] == keys[..., None, :])
