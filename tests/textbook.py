"""The papers' formulas, cluster by cluster with explicit matrices. They share no code with geesim."""

import itertools

import numpy as np
from scipy import stats
from scipy.linalg import fractional_matrix_power
from scipy.optimize import brentq
from scipy.special import expit


def clusters(data, columns=("arm", "visit")):
    """Each cluster's design, outcomes and visits, where observed."""
    rows = data.dropna()
    X, y, visit = (
        np.column_stack([np.ones(len(rows)), rows[list(columns)]]),
        rows["y"].to_numpy(),
        rows["visit"].to_numpy(),
    )
    for own in rows.groupby("cluster").indices.values():
        yield X[own], y[own], visit[own]


def both(a, b, log_odds_ratio):
    def gap(p):
        return p * (1 - a - b + p) - np.exp(log_odds_ratio) * (a - p) * (b - p)

    return brentq(gap, max(0, a + b - 1), min(a, b), xtol=1e-15)


def joint(scale, a, b, value):
    if scale == "log-odds-ratio":
        return both(a, b, value)
    return a * b + (value if scale == "correlation" else np.tanh(value)) * np.sqrt(a * (1 - a) * b * (1 - b))


def slopes(a, b, p):
    """Qaqish, Zink and Preisser (2012), (8)."""
    d = a * (1 - a) * b * (1 - b) - (p - a * b) ** 2
    return p * (1 - b) * (b - p) / d, p * (1 - a) * (a - p) / d


def pair_residual(method, y_j, y_k, a, b, p):
    """The residual, and its variance as a sum over the four cells."""

    def residual(u, v):
        if method == "prentice":
            return (u - a) * (v - b) - (p - a * b)
        b_j, b_k = (0, 0) if method == "lipsitz" else slopes(a, b, p)
        return u * v - p - b_j * (u - a) - b_k * (v - b)

    cells = {(1, 1): p, (1, 0): a - p, (0, 1): b - p, (0, 0): 1 - a - b + p}
    return residual(y_j, y_k), sum(chance * residual(*cell) ** 2 for cell, chance in cells.items())


def pair_pieces(data, theta, method, scale="log-odds-ratio", lambda_=0.0):
    """For each cluster (D, V, e) and (S, P, T, E), under the association 1 + lag(visit). E is -E dT / d beta."""
    beta, alpha = theta[:3], theta[3:]
    for X, y, visit in clusters(data):
        mu = expit(X @ beta)
        D, V = X * (mu * (1 - mu))[:, None], np.diag(mu * (1 - mu))
        S, T, v, E = [], [], [], []
        for j, k in itertools.combinations(range(len(y)), 2):
            z, a, b = np.array([1.0, abs(visit[j] - visit[k])]), mu[j], mu[k]
            p, h = joint(scale, a, b, z @ alpha), 1e-6
            V[j, k] = V[k, j] = p - a * b
            S.append(z * (joint(scale, a, b, z @ alpha + h) - joint(scale, a, b, z @ alpha - h)) / (2 * h))
            residual, variance = pair_residual(method, y[j], y[k], a, b, p)
            T.append(residual)
            v.append(variance)

            def expected(x, w, a=a, b=b, p=p, z=z):
                cells = {(1, 1): p, (1, 0): a - p, (0, 1): b - p, (0, 0): 1 - a - b + p}
                moved = joint(scale, x, w, z @ alpha)
                return sum(chance * pair_residual(method, *cell, x, w, moved)[0] for cell, chance in cells.items())

            E.append(
                ((expected(a - h, b) - expected(a + h, b)) * D[j] + (expected(a, b - h) - expected(a, b + h)) * D[k])
                / (2 * h)
            )
        P = np.sqrt(np.outer(v, v)) * (lambda_ + (1 - lambda_) * np.eye(len(v)))
        yield (D, V, y - mu), (np.reshape(S, (-1, 2)), P, np.array(T), np.reshape(E, (-1, 3)))


def corrected_scores(pieces, name="robust"):
    """Each cluster's D' V^-1 B e for the correction's matrix B, and the bread."""
    bread = sum(D.T @ np.linalg.solve(V, D) for D, V, _ in pieces)
    scores = []
    for D, V, e in pieces:
        left = D.T @ np.linalg.inv(V)
        rest = np.eye(len(e)) - D @ np.linalg.solve(bread, left)
        if name in ("bc1", "bc2") and len(e):
            e = fractional_matrix_power(rest, -0.5 if name == "bc1" else -1).real @ e
        shrink = 1 - np.minimum(0.75, np.diag(left @ D @ np.linalg.inv(bread))) if name == "bc3" else 1
        scores.append(left @ e / np.sqrt(shrink))
    return np.array(scores), bread


def sandwich(scores, bread):
    influence = scores @ np.linalg.inv(bread).T
    return influence.T @ influence


def totals(model, mu, rho, n):
    """The law of an exchangeable cluster's total (Qaqish, Zink and Preisser 2012, Appendix 3)."""
    t = np.arange(n + 1)
    if model == "beta-binomial" and rho:
        return stats.betabinom.pmf(t, n, mu * (1 / rho - 1), (1 - mu) * (1 / rho - 1))
    if model == "morel-neerchal":
        low = mu * (1 - np.sqrt(rho))
        return mu * stats.binom.pmf(t, n, low + np.sqrt(rho)) + (1 - mu) * stats.binom.pmf(t, n, low)
    return (1 - rho) * stats.binom.pmf(t, n, mu) + rho * (mu * (t == n) + (1 - mu) * (t == 0))


def exchangeable_efficiency(method, truth, mu, rho, sizes, working=None):
    """Of the log odds ratio against GEE2, from Godambe's information. ORTH's `working` law gives its lambda."""
    p = mu**2 + rho * mu * (1 - mu)
    theta = np.array([mu, np.log(p * (1 - 2 * mu + p) / (mu - p) ** 2)])
    bread, meat, optimal = np.zeros((3, 2, 2))
    for n in sizes:
        t, pairs, chance = np.arange(n + 1), n * (n - 1) / 2, totals(truth, mu, rho, n)
        centred = np.array([t - n * mu, t * (t - 1) / 2 - pairs * p])
        moved = [np.array([n * a, pairs * both(a, a, b)]) for a, b in (*(theta + 1e-6 * np.eye(2)), theta)]
        D, V = (np.array(moved[:2]) - moved[2]).T / 1e-6, centred * chance @ centred.T
        slope = {"lipsitz": 0, "prentice": mu}.get(method, slopes(mu, mu, p)[0])
        weights = np.array([[1 / (1 + (n - 1) * rho), 0], [-slope * (n - 1), 1]])
        if method == "pairwise":  # each cluster's pairs are averaged over n - 1
            weights = np.array([[1, 0], [-slope, 1 / (n - 1)]])
        if working:
            weights[1] *= pairs / (totals(working, mu, rho, n) @ (weights[1] @ centred) ** 2)
        bread, meat = bread + weights @ D, meat + weights @ V @ weights.T
        optimal += D.T @ np.linalg.solve(V, D)
    return np.linalg.inv(optimal)[1, 1] / sandwich_of(bread, meat)[1, 1]


def sandwich_of(bread, meat):
    return np.linalg.solve(bread, np.linalg.solve(bread, meat).T)
