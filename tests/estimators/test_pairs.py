import itertools

import numpy as np
import pytest
import textbook
from scipy.optimize import approx_fprime, minimize
from scipy.special import expit

import geesim
from geesim.core.mixtures import MIXTURES
from geesim.estimators.association.lambdas import exchangeable_lambda
from geesim.estimators.methods.gee2 import _subsets, working_moments
from support import frame, log_or

UNEQUAL = {"clusters": 45, "size": [1, 2, 4, 5], "missed": {"missing": 0.1}, "log_odds_ratio": log_or()}
COVARIANCES = ["robust", "bc1", "bc2", "bc3"]


def fit(data, formula="y ~ arm + visit", **options):
    fitted = geesim.fit(data, formula, cluster="cluster", time="visit", **options)
    assert fitted.converged
    return fitted


@pytest.mark.parametrize("scale", ["log-odds-ratio", "correlation", "fisher-z"])
@pytest.mark.parametrize(("name", "lambda_"), [("prentice", None), ("lipsitz", None), ("alr", None), ("orth", 0.2)])
def test_equations_and_covariances_are_the_papers(name, lambda_, scale):
    data = frame(**UNEQUAL)
    fitted = fit(data, method=name, association="lag(visit)", scale=scale, lambda_=lambda_, covariance=COVARIANCES)
    means, pairs = zip(*textbook.pair_pieces(data, fitted.estimates.to_numpy(), name, scale, lambda_ or 0), strict=True)
    cross = sum(S.T @ np.linalg.solve(P, E) for S, P, _, E in pairs)
    for covariance in COVARIANCES:
        (u, A), (v, B) = (textbook.corrected_scores([piece[:3] for piece in own], covariance) for own in (means, pairs))
        if covariance == "robust":
            np.testing.assert_allclose(np.hstack([u, v]).sum(axis=0), 0, atol=1e-5)
        expected = textbook.sandwich(np.hstack([u, v]), np.block([[A, np.zeros((3, 2))], [cross, B]]))
        np.testing.assert_allclose(fitted.covariance(covariance), expected, atol=1e-7)


def test_the_reduced_variance_and_a_serial_correlation():
    data = frame(**UNEQUAL)
    theta = fit(data, method="prentice", working="ar1", pair_variance="reduced").estimates.to_numpy()
    score = 0
    for X, y, visit in textbook.clusters(data):
        mu = expit(X @ theta[:3])
        r = (y - mu) / np.sqrt(mu * (1 - mu))
        for j, k in itertools.combinations(range(len(y)), 2):
            lag = visit[k] - visit[j]
            score += lag * theta[3] ** (lag - 1) * (r[j] * r[k] - theta[3] ** lag) / (1 - theta[3] ** (2 * lag))
    assert score == pytest.approx(0, abs=1e-6)


def test_six_cities_gives_the_printed_lambda_and_solves_the_papers_equations():
    """Qaqish, Zink and Preisser (2012) print lambda = 0.2805."""
    children = geesim.datasets.load("six_cities")
    data = children.rename(columns={"id": "cluster", "smoke": "arm", "age": "visit", "wheeze": "y"})
    fitted = fit(data, method="orth")
    assert fitted.diagnostics["lambda"] == pytest.approx(0.2805, abs=5e-5)
    pieces = textbook.pair_pieces(data, np.append(fitted.estimates, 0), "orth", lambda_=fitted.diagnostics["lambda"])
    assert sum(S[:, 0] @ np.linalg.solve(P, T) for _, (S, P, T, _) in pieces) == pytest.approx(0, abs=1e-5)


def test_lambda_by_moments_is_equation_11():
    data = frame(**UNEQUAL)
    fitted = fit(data, method="orth", association="lag(visit)")
    q = [T / np.sqrt(np.diag(P)) for _, (_, P, T, _) in textbook.pair_pieces(data, fitted.estimates.to_numpy(), "orth")]
    expected = sum(x.sum() ** 2 - x @ x for x in q) / sum(len(x) * (len(x) - 1) for x in q)
    assert fitted.diagnostics["lambda"] == pytest.approx(expected)
    np.testing.assert_allclose(
        fit(data, method="orth", association="lag(visit)", lambda_=expected).table(), fitted.table(), atol=1e-7
    )


def test_the_beta_binomial_lambda_has_its_closed_form():
    n, rho = np.array([3, 5, 25]), np.array(0.3)
    closed = 2 * rho * (2 + rho + n * rho) / ((n + 1) * (1 + rho) * (1 + 2 * rho))
    np.testing.assert_allclose(exchangeable_lambda(MIXTURES["beta-binomial"], np.array(0.2), rho, n), closed)


def log_likelihood(data, theta, scale, divided):
    total = 0
    for X, y, _ in textbook.clusters(data):
        mu = expit(X @ theta[:3])
        total += np.log(mu[0] if y[0] else 1 - mu[0]) * (len(y) == 1)
        for j, k in itertools.combinations(range(len(y)), 2):
            p = textbook.joint(scale, mu[j], mu[k], theta[3])
            cell = [[1 - mu[j] - mu[k] + p, mu[k] - p], [mu[j] - p, p]][int(y[j])][int(y[k])]
            total += np.log(cell) / (len(y) - 1) ** divided
    return total


@pytest.mark.parametrize("scale", ["log-odds-ratio", "correlation"])
@pytest.mark.parametrize(("form", "divided"), [("kuk-nott", (1, 0)), ("le-cessie", (1, 1)), ("unweighted", (0, 0))])
def test_pairwise_likelihood_is_stationary(form, divided, scale):
    data = frame(**UNEQUAL)
    theta = fit(data, method="pairwise-likelihood", form=form, scale=scale).estimates.to_numpy()
    for_beta, for_alpha = (
        approx_fprime(theta, lambda t, d=d: log_likelihood(data, t, scale, d), 1e-7) for d in divided
    )
    np.testing.assert_allclose([*for_beta[:3], for_alpha[3]], 0, atol=1e-3)


def test_alr_is_orth_at_lambda_zero_and_solves_kuk_and_notts_equation():
    data = frame(**UNEQUAL)
    alr = fit(data, method="alr", covariance="bc2")
    np.testing.assert_allclose(fit(data, method="orth", lambda_=0, covariance="bc2").table(), alr.table(), atol=1e-8)
    assert approx_fprime(alr.estimates.to_numpy(), lambda t: log_likelihood(data, t, "log-odds-ratio", 0), 1e-7)[
        3
    ] == pytest.approx(0, abs=1e-4)


def test_gee2_on_pairs_is_maximum_likelihood():
    data = frame(clusters=60, size=[1, 2, 2])
    best = minimize(lambda t: -log_likelihood(data, t, "log-odds-ratio", 0), np.zeros(4), tol=1e-6)
    np.testing.assert_allclose(fit(data, method="gee2").estimates, best.x, atol=1e-4)


def cells_of(moments, members, n):
    """The table of some members, by inclusion and exclusion."""
    for cell in itertools.product((0, 1), repeat=len(members)):
        above = (
            other for other in itertools.product((0, 1), repeat=len(members)) if np.all(np.less_equal(cell, other))
        )
        yield (
            cell,
            sum((-1) ** (sum(o) - sum(cell)) * moments[_subsets(n)[tuple(np.compress(o, members))]] for o in above),
        )


def test_gee2s_working_moments_have_no_higher_contrasts():
    mu = np.array([0.2, 0.3, 0.5, 0.6, 0.4])
    p11 = np.array([textbook.both(a, b, 1.5) for a, b in itertools.combinations(mu, 2)])
    moments = working_moments(mu[None, None], p11[None, None])[0][0, 0]
    for members in (*itertools.combinations(range(5), 3), *itertools.combinations(range(5), 4)):
        assert sum((-1) ** sum(cell) * np.log(p) for cell, p in cells_of(moments, members, 5)) == pytest.approx(
            0, abs=1e-9
        )


def test_gee2_solves_the_joint_equation():
    data = frame(clusters=40, size=[1, 3, 4], log_odds_ratio=log_or())
    theta, score = fit(data, method="gee2").estimates.to_numpy(), 0
    for X, y, _ in textbook.clusters(data):
        n, pairs = len(y), list(itertools.combinations(range(len(y)), 2))

        def mean(t, X=X, pairs=pairs):
            mu = expit(X @ t[:3])
            return np.array([*mu, *(textbook.both(mu[j], mu[k], t[3]) for j, k in pairs)])

        def statistic(v, pairs=pairs):
            return np.array([*v, *(v[j] * v[k] for j, k in pairs)]) - mean(theta)

        moments = working_moments(mean(theta)[None, None, :n], mean(theta)[None, None, n:])[0][0, 0]
        covariance = sum(p * np.outer(statistic(cell), statistic(cell)) for cell, p in cells_of(moments, range(n), n))
        score += np.atleast_2d(approx_fprime(theta, mean, 1e-7)).T @ np.linalg.solve(covariance, statistic(y))
    np.testing.assert_allclose(score, 0, atol=1e-4)


@pytest.mark.parametrize("adjustment", ["mmee", "mmee-symmetric"])
@pytest.mark.parametrize("formula", ["y ~ arm + visit", "y ~ arm + odd"])
def test_mmee_is_the_explicit_matrix_form(adjustment, formula):
    """The second formula collapses members that are not neighbours, so that their order must be kept apart."""
    data = frame(**UNEQUAL).assign(odd=lambda rows: rows["visit"] % 2)
    fitted = fit(data, formula, method="alr", adjustment=adjustment, covariance="bc2")
    theta, parts = fitted.estimates.to_numpy(), []
    for X, y, _ in textbook.clusters(data, ("arm", formula.split()[-1])):
        mu = expit(X @ theta[:3])
        V = np.array([[textbook.both(a, b, theta[3]) - a * b for b in mu] for a in mu])
        np.fill_diagonal(V, mu * (1 - mu))
        parts.append((X * np.diag(V)[:, None], V, y, mu))
    omega, pieces = sum(D.T @ np.linalg.solve(V, D) for D, V, _, _ in parts), []
    for D, V, y, mu in parts:
        sd, e = np.sqrt(np.diag(V)), y - mu
        grown = sd * np.linalg.solve(np.eye(len(y)) - D @ np.linalg.solve(omega, D.T) @ np.linalg.inv(V), e / sd)
        product = np.outer(grown, e) if adjustment == "mmee" else (np.outer(grown, e) + np.outer(e, grown)) / 2
        pairs = list(itertools.combinations(range(len(y)), 2))
        plain = np.reshape(
            [textbook.pair_residual("alr", y[j], y[k], mu[j], mu[k], V[j, k] + mu[j] * mu[k]) for j, k in pairs],
            (-1, 2),
        )
        pieces.append(
            (plain[:, 1:], np.diag(plain[:, 1]), plain[:, 0] + [product[j, k] - e[j] * e[k] for j, k in pairs])
        )
    assert textbook.corrected_scores(pieces)[0].sum() == pytest.approx(0, abs=1e-6)
    assert fitted.se.iloc[3] ** 2 == pytest.approx(textbook.sandwich(*textbook.corrected_scores(pieces, "bc2")).item())
