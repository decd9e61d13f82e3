"""The one protocol of every estimator: anything that turns a batch of data sets into fits."""

import contextlib
import re
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from geesim.core.analysed import REPAIRS
from geesim.core.arithmetic import evaluate
from geesim.core.arrays import Array
from geesim.core.batch import WEIGHT, Batch, Layout
from geesim.core.errors import InputError, located, unknown
from geesim.core.families import FAMILIES
from geesim.core.formulas import Formula
from geesim.core.formulas.terms import Terms, read
from geesim.core.truth import Meaning, Truth
from geesim.estimators.equations.degrees import RULES
from geesim.estimators.mean import MeanModel
from geesim.estimators.result import BatchResult
from geesim.estimators.settings import MethodSettings

if TYPE_CHECKING:
    from geesim.estimators.method import Method


@dataclass(frozen=True)
class Needs:
    """What an estimator asks of the data. It follows from the settings, before any data are read.

    Attributes
    ----------
    formulas : all that it reads. Of their variables, the `outcomes` are a subject's own and no columns.
    order : whether the order of a cluster's members matters.
    ranks : whether it goes by the members' order if they have one, which they have not within units.
    schedule : whether a visit must mean the same in every cluster.
    positional : the option, if any, for which a cluster must have one member at each visit, and so no units.
    lags : how many outcomes before it an outcome needs in order to be modelled.
    counts_visits : whether it takes `visit` for 1, 2, ..., even if the data have another column of that name.
    monotone : whether observations may follow a missed visit: they are "allowed", "dropped" or "refused".
    planned : whether it needs the visits that were missed, as weights do. Then it reads the covariates `when_missed` at
        all such visits, and those `when_leaving` at the first.
    independent : whether its equations take a cluster's members as independent.
    true_weights : whether it takes the probabilities of dropout from the generator.
    """

    formulas: tuple[Terms, ...]
    outcomes: tuple[str, ...] = ()
    order: bool = False
    ranks: bool = False
    schedule: bool = False
    positional: str = ""
    lags: int = 0
    counts_visits: bool = False
    monotone: typing.Literal["allowed", "dropped", "refused"] = "allowed"
    planned: bool = False
    when_missed: tuple[str, ...] = ()
    when_leaving: tuple[str, ...] = ()
    independent: bool = False
    true_weights: bool = False

    @property
    def variables(self) -> list[str]:
        found = (name for terms in self.formulas for name in terms.covariates)
        return [name for name in dict.fromkeys(found) if name not in self.outcomes]


class Fitter:
    """An estimator, made ready for data of one layout.

    A subclass gives `summary` and `fit`. It names its settings by annotating `options`, and overrides whatever else is
    not true of it. Everything here follows from the options and the layout alone.
    """

    summary: ClassVar[str]
    families: ClassVar[tuple[str, ...]] = tuple(FAMILIES)
    covariances: ClassVar[tuple[str, ...]] = ("robust",)
    takes_case_weights: ClassVar[bool] = False
    takes_expected_counts: ClassVar[bool] = False  # whether it is a smooth function of the counts, as `limit` needs
    seconds: ClassVar[float | None] = None  # a guess at one fit's time, if `footprint` is no guide to it

    estimated_degrees: ClassVar[Mapping[str, tuple[str, ...]]] = {}  # rules for `df`, each with its covariances

    options: MethodSettings

    def __init__(self, options: MethodSettings, layout: Layout) -> None:
        self.options, self.layout = options, layout

    def fit(self, batch: Batch) -> BatchResult:
        raise NotImplementedError

    def infer(self, batch: Batch) -> BatchResult:
        """The fit, with the degrees of freedom that the options state."""
        result, rule = self.fit(batch), self.options.df
        if rule is None:
            return result
        observed = ((panel.counts * ~np.isnan(panel.y).all(axis=2)).sum(axis=1) for panel in batch.panels)
        df = np.broadcast_to(self.stated_degrees(sum(observed, np.zeros(1))), batch.replicates)
        if rule in self.estimated_degrees:
            return replace(result, denominator=df)
        degrees = dict.fromkeys(result.V, lambda weights: np.repeat(df[:, None], weights.shape[1], axis=1))
        return replace(result, degrees=degrees, denominator=df)

    def stated_degrees(self, K: Any) -> Any:
        """For K clusters. Where each contrast has its own, a joint test has K - p."""
        rule = "K - p" if self.options.df in self.estimated_degrees else self.options.df
        if isinstance(rule, str) and rule != "normal":
            return np.maximum(evaluate(rule, K=K, p=self.p), 1)
        return rule if isinstance(rule, float | int) else np.inf

    @classmethod
    def settings(cls) -> type[MethodSettings]:
        return typing.get_type_hints(cls)["options"]

    @classmethod
    def needs(cls, options: Any) -> Needs:
        return Needs((read(options.mean or "1"),))

    @classmethod
    def given(cls, options: Any) -> str:
        """What the mean is conditional on, besides the covariates. A marginal mean has nothing."""
        return ""

    @classmethod
    def meaning(cls, options: Any) -> Meaning:
        """For options whose `mean` and `link` are filled in."""
        text = options.mean
        with contextlib.suppress(InputError):  # a stored run may have a formula that is now refused
            text = " + ".join(sorted(":".join(sorted(term)) or "1" for term in read(text).products))
        return Meaning(", given ".join(filter(None, (options.link, cls.given(options)))), text.replace(" ^ ", " ** "))

    @classmethod
    def build(cls, options: MethodSettings, layout: Layout, functions: Mapping[str, Callable[..., Any]]) -> Self:
        """The estimator, once it has been checked. `functions` holds a study's plug-ins."""
        fitter = cls(options, layout)
        fitter.check()
        return fitter

    def check(self) -> None:
        """Refuse whatever this estimator cannot do with these options and data."""
        name = self.options.method
        self.require_family(self.options.family or self.layout.family)
        if self.layout.units and self.options.analyse in REPAIRS:
            raise InputError(f"analyse = '{self.options.analyse}' needs one member at each visit, and so no units.")
        if WEIGHT in self.layout.names and not self.takes_case_weights:
            raise InputError(f"the method '{name}' takes neither case weights nor trials; use 'gee'.")
        for covariance in self.options.covariance:
            if covariance not in self.offered_covariances:
                choices = unknown("covariance", covariance, self.offered_covariances)
                hint = str(choices).removeprefix(f"unknown covariance '{covariance}'")
                raise InputError(f"the covariance '{covariance}' is not valid for {self.description}{hint}")
        if self.layout.units and (option := self.needs(self.options).positional):
            raise InputError(
                f"{option} needs one member at each visit of a cluster, and these clusters have units or sizes of "
                "their own. Use 'gee' or a pair method, unweighted, with a structure such as 'nested' or 'decay'."
            )
        _ = self.mean
        with located("df"):
            self._check_degrees()

    def require_family(self, family: str) -> None:
        if family not in self.families:
            offered = " and ".join(filter(None, [", ".join(self.families[:-1]), self.families[-1]]))
            raise InputError(f"the method '{self.options.method}' is for {offered} outcomes, not {family}; use 'gee'.")

    def _check_degrees(self) -> None:
        rule, K = self.options.df, self.layout.clusters or 2
        if not isinstance(rule, str) or rule == "normal":
            return
        if rule in self.estimated_degrees:
            if others := [name for name in self.options.covariance if name not in self.estimated_degrees[rule]]:
                raise InputError(
                    f"'{rule}' is not defined for the covariance '{others[0]}', only for "
                    f"{', '.join(self.estimated_degrees[rule])}. Give the others an estimator of their own."
                )
        elif rule in RULES:
            raise InputError(f"'{rule}' is not defined for {self.description}; state them, as in 'K - p'.")
        elif re.search(r"[A-Za-z]{5}", rule) and "(" not in rule:
            raise unknown("rule", rule, ["normal", *RULES, "K - p"])
        elif (df := evaluate(rule, K=K, p=self.p)) < 1:
            raise InputError(f"{rule} is {df:g}, with {K} clusters and {self.p} parameters; it must be at least 1.")

    @property
    def description(self) -> str:
        return f"'{self.options.method}'"

    @property
    def offered_covariances(self) -> tuple[str, ...]:
        return self.covariances

    @cached_property
    def mean(self) -> MeanModel:
        return MeanModel.of(Formula.of_members(self.options.mean or "1", self.layout), self.layout, self.options)

    @property
    def p(self) -> int:
        return len(self.mean.names)

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those of the mean, and then any others. There are none if they cannot be foreseen."""
        return self.mean.names

    @property
    def diagnostics(self) -> tuple[str, ...]:
        return ()

    @property
    def terms(self) -> dict[str, list[str]]:
        """The groups of parameters that a joint test may name."""
        groups = {term: own for term, own in self.mean.formula.terms.items() if own and term != "1"}
        return groups | {"association": list(self.parameters[self.p :])}

    @property
    def footprint(self) -> int:
        """Roughly, the numbers in the largest array for one record. It decides how many replicates share a batch."""
        return self.layout.largest * (self.layout.levels - 1) * (2 + self.p // 2)

    def truths(self, law: Truth) -> dict[str, float]:
        """The true values of those parameters and diagnostics for which the law defines one."""
        mean = self.mean
        if (found := law.coefficients(mean.formula, mean.link, self.given(self.options))) is None:
            return {}
        cutpoints, beta = found
        return dict(zip(mean.names, map(float, [*cutpoints, *beta[1:]] if mean.ordinal else beta), strict=True))

    def dispersion(self, result: BatchResult) -> Array | None:
        """(R,), Pearson's estimate, if the method has one."""
        return None

    def notes(self, result: BatchResult) -> list[str]:
        """What the reader of a single fit should know."""
        return []

    @property
    def has_one_mean(self) -> bool:
        """Whether every replicate is fitted with `mean`, as joint tests and averaged effects need."""
        return True

    def settled(self, batch: Batch, result: BatchResult) -> tuple["Fitter", list[dict[str, Any]]]:
        """For a batch of one: the estimator whose fit `result` is, and a row for each that it was chosen among."""
        return self, []

    def as_equations(self, purpose: str) -> "Method[Any, Any]":
        """This estimator as estimating equations, which `purpose` needs."""
        raise InputError(f"{purpose} needs a method of estimating equations, and {self.description} is none.")
