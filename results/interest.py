"""Which parameters a report is about, and in which order."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pandas as pd

from geesim.results.findings import EXCESS, FINDING
from geesim.results.summary import ASSOCIATION

SELECTION = ("chosen:", "failed:")
_BASELINE = re.compile(r"Intercept|cut\d+")
_SPREAD = re.compile(r"(residual_)?sd")
_ESTIMAND, _EFFECT, _ASSOCIATION, _INTERCEPT, _BY_PRODUCT = range(5)


@dataclass(frozen=True)
class Interest:
    """`order` has every parameter, the most telling first. The first `count` are of interest."""

    order: list[str]
    count: int

    @property
    def parameters(self) -> list[str]:
        return self.order[: self.count]

    @classmethod
    def of(cls, judged: pd.DataFrame, named: Sequence[str] = (), estimands: Collection[str] = ()) -> "Interest":
        """The `named` parameters, or else all that have a standard error but the intercepts.

        Estimands come before effects, and those before the association. Within each, the worst finding comes first,
        then what most estimators can be judged on, and then the last term of the formula, which is as a
        rule the one that a trial is about.
        """
        held = [name for name in judged["parameter"].unique() if not name.startswith(SELECTION)]
        inferred = set(judged.loc[judged["measure"].isin(["mean_se", "rejection"]), "parameter"])
        biases = judged[(judged["measure"] == "bias") & judged["value"].notna()]
        true = biases.groupby("parameter")["estimator"].nunique().to_dict()
        worst = {}
        if FINDING in judged:
            departures = judged[~judged[FINDING].isin(["", "fails"])]
            worst = departures.groupby("parameter")[EXCESS].max().to_dict()

        def role(name: str) -> int:
            if name in estimands:
                return _ESTIMAND
            if name not in inferred and (inferred or name not in true):
                return _BY_PRODUCT
            return (
                _ASSOCIATION
                if ASSOCIATION.match(name) or _SPREAD.fullmatch(name)
                else _INTERCEPT
                if _BASELINE.fullmatch(name)
                else _EFFECT
            )

        roles = {name: role(name) for name in held}
        places = {name: i if roles[name] != _EFFECT else -i for i, name in enumerate(held)}
        order = sorted(held, key=lambda n: (roles[n], -worst.get(n, 0), -true.get(n, 0), places[n]))
        if named:
            return cls([*named, *(name for name in order if name not in named)], len(named))
        return cls(order, sum(own < _INTERCEPT for own in roles.values()) or min(len(order), 1))
