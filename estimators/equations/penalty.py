"""Firth's (1993) penalty, as Mondol and Rahman (2019) carry it over to GEE with the logit link."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array
from geesim.estimators.equations.terms import Equations, Term, add_up
from geesim.estimators.mean import Margins


def penalised(terms: Sequence[Term], margins: Sequence[Margins], status: Array) -> Equations:
    """Adds sum X' diag(h) (1/2 - mu) to the score, where h = diag(D A^-1 D' V^-1) holds the leverages."""
    plain = add_up(terms, terms[0].W.shape[3], status)
    inverse, score = linalg.invert(plain.bread)[0], plain.score.copy()
    for term, margin in zip(terms, margins, strict=True):
        h = term.seen * np.einsum("rgcj,rgcj->rgc", term.D @ inverse[:, None], term.W)
        score += ((h * (0.5 - margin.mu[..., 0]))[..., None] * margin.clusters.X).sum(axis=(1, 2))
    return replace(plain, score=score)
