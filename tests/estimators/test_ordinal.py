import itertools

import numpy as np
import pandas as pd
import pytest
import textbook
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import geesim
from geesim.experiments import published
from support import ARM, DOSE, figures, frame, ordinal

UNEQUAL = ordinal(clusters=90, size=[1, 3, 4], missed={"missing": 0.1})


def fit(data, formula="y ~ arm + visit", family="ordinal", **options):
    fitted = geesim.fit(data, formula, cluster="cluster", time="visit", family=family, **options)
    assert fitted.converged
    return fitted


def cumulative(data, theta):
    """For each cluster: P(y <= c) (n, 2), its derivative (n, 2, 4), the indicators and the visits."""
    for X, y, visit in textbook.clusters(data):
        mu = expit(theta[:2] + (X[:, 1:] @ theta[2:4])[:, None])
        design = np.concatenate([np.tile(np.eye(2), (len(y), 1, 1)), np.repeat(X[:, None, 1:], 2, axis=1)], axis=2)
        yield mu, design * (mu * (1 - mu))[..., None], (y[:, None] <= [1, 2]) * 1.0, visit


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_independence_is_statsmodels_ordered_model(link):
    data = frame(**ordinal(covariates={"arm": ARM, "x": DOSE}, cutpoints=[-1, 0, 1])).dropna()
    model = OrderedModel(data["y"], data[["arm", "x"]], distr=link)
    theirs = model.fit(method="newton", disp=False).params
    expected = [*model.transform_threshold_params(theirs)[1:-1], *-theirs[:2]]
    np.testing.assert_allclose(fit(data, "y ~ arm + x", link=link).estimates, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("working", "form"),
    [("exchangeable", None), ("exchangeable", "printed"), ("ar1", None), ("ar1", "printed"), ("unstructured", None)],
)
def test_gee_solves_lipsitz_kim_and_zhaos_equation(working, form):
    data = frame(**UNEQUAL | {"clusters": 300})
    fitted = fit(data, working=working, form=form, covariance="bc2")
    parts, products = [], {}
    for mu, D, y, visit in cumulative(data, fitted.estimates.to_numpy()):
        pi, D, y = (np.diff(a, axis=1, prepend=0) for a in (mu, D, y))
        sd = np.sqrt(pi * (1 - pi))
        M = [(np.diag(p) - np.outer(p, p)) / np.outer(s, s) for p, s in zip(pi, sd, strict=True)]
        parts.append(((D / sd[..., None]).reshape(-1, 4), (y - pi) / sd, M, visit))
        for j, k in itertools.combinations(range(len(y)), 2):
            products.setdefault((visit[j], visit[k]), []).append(np.outer(parts[-1][1][j], parts[-1][1][k]))
    everything, adjacent = (
        [x for (s, t), own in products.items() if keep(t - s) for x in own] for keep in (bool, lambda d: d == 1)
    )
    B, L = sum(everything) / (len(everything) - 2), sum(adjacent) / (len(adjacent) * (1 - 2 / len(parts)))
    step = L if form else np.linalg.solve(np.mean([m for part in parts for m in part[2]], axis=0), L)

    def block(s, t):
        if s > t:
            return block(t, s).T
        if working == "unstructured":
            return sum(products[s, t]) / (len(products[s, t]) - 2)
        return L @ np.linalg.matrix_power(step, t - s - 1) if working == "ar1" else B if form else (B + B.T) / 2

    pieces = [
        (D, np.block([[M[j] if s == t else block(s, t) for t in visit] for j, s in enumerate(visit)]), e.ravel())
        for D, e, M, visit in parts
    ]
    np.testing.assert_allclose(textbook.corrected_scores(pieces)[0].sum(axis=0), 0, atol=1e-5)
    np.testing.assert_allclose(
        fitted.covariance(), textbook.sandwich(*textbook.corrected_scores(pieces, "bc2")), atol=1e-9
    )


@pytest.mark.parametrize("working", ["ar1", "exchangeable"])
def test_one_long_cluster_does_not_inflate_the_correlation(working):
    long = pd.DataFrame({"cluster": 999, "visit": np.arange(1, 61), "arm": 0, "y": np.arange(60) // 3 % 2})
    data = pd.concat([frame(clusters=100, size=3), long])
    binary, levels = (fit(data, "y ~ arm", family, working=working) for family in ("binomial", "ordinal"))
    assert levels.diagnostics["rho"] == pytest.approx(binary.diagnostics["rho"], rel=0.04)  # the dispersion differs


@pytest.mark.parametrize("name", ["alr", "orth"])
def test_pair_methods_solve_the_dissertations_equations(name):
    data = frame(**UNEQUAL)
    fitted = fit(
        data, method=name, association="lag(visit)", covariance=["bc1", "heagerty-zeger"][: 1 + (name == "alr")]
    )
    theta, means, pairs, conditional = fitted.estimates.to_numpy(), [], [], 0
    cuts = list(itertools.product(range(2), repeat=2))
    for mu, D, y, visit in cumulative(data, theta):
        n = len(y)
        V, S, P, T = np.zeros((n, 2, n, 2)), np.zeros((0, 2)), np.zeros((2 * n * (n - 1),) * 2), []
        for j in range(n):
            V[j, :, j] = np.minimum.outer(mu[j], mu[j]) - np.outer(mu[j], mu[j])
        for i, (j, k) in enumerate(itertools.combinations(range(n), 2)):
            z = np.array([1, visit[k] - visit[j]])
            p = np.array([[textbook.both(a, b, z @ theta[4:]) for b in mu[k]] for a in mu[j]])
            V[j, :, k], V[k, :, j] = p - np.outer(mu[j], mu[k]), (p - np.outer(mu[j], mu[k])).T

            def residuals(u, v, a=mu[j], b=mu[k], p=p):
                return np.array([textbook.pair_residual("orth", u[c], v[d], a[c], b[d], p[c, d]) for c, d in cuts])

            table = np.diff(np.diff(np.block([[p, mu[j][:, None]], [mu[k], 1]]), axis=0, prepend=0), axis=1, prepend=0)
            every = [
                (table[c, d], residuals(np.arange(2) >= c, 1.0 * (np.arange(2) >= d))[:, 0])
                for c in range(3)
                for d in range(3)
            ]
            block, own = sum(chance * np.outer(t, t) for chance, t in every), residuals(y[j], y[k])
            P[4 * i : 4 * i + 4, 4 * i : 4 * i + 4] = block if name == "orth" else np.diag(np.diag(block))
            S, T = np.vstack([S, np.outer(own[:, 1], z)]), [*T, *own[:, 0]]
            for (c, d), v in zip(cuts, own[:, 1], strict=True):
                given = mu[k, d] if y[k, d] else 1 - mu[k, d]
                zeta = (p[c, d] if y[k, d] else mu[j, c] - p[c, d]) / given
                conditional += np.outer(z, z) * (v / given) ** 2 / (zeta * (1 - zeta))
        means.append((D.reshape(-1, 4), V.reshape(2 * n, -1), (y - mu).ravel()))
        pairs.append((S, P, np.array(T)))
    for pieces, own in ((means, slice(0, 4)), (pairs, slice(4, 6))):
        np.testing.assert_allclose(textbook.corrected_scores(pieces)[0].sum(axis=0), 0, atol=1e-5)
        np.testing.assert_allclose(
            fitted.covariance().iloc[own, own], textbook.sandwich(*textbook.corrected_scores(pieces, "bc1")), atol=1e-8
        )
    if name == "alr":
        expected = textbook.sandwich(textbook.corrected_scores(pairs)[0], conditional)
        np.testing.assert_allclose(fitted.covariance("heagerty-zeger").iloc[4:, 4:], expected, atol=1e-8)


def test_alr_has_its_asymptotic_spread_in_the_dissertations_design(tmp_path):
    study = published.find("perin-ordinal").study()
    grid = {"subjects": study.to_dict()["grid"]["subjects"][:1], "K": [20_000]}
    study = study.replace(
        grid=grid, replicates=1500, estimators={"ALR": study.to_dict()["estimators"]["ALR"]}, summary=None
    )
    simulated = figures(geesim.run(study, tmp_path, report=False, quiet=True, workers=1), "empirical_se")
    exact = figures(geesim.limit(study), "empirical_se")["value"]
    assert ((simulated["value"] - exact).abs() < 4 * simulated["mcse"]).all()
