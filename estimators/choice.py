"""Choosing among working correlations or means, in each replicate."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from geesim.core.arrays import Array, transpose
from geesim.core.batch import Batch
from geesim.core.errors import InputError, located
from geesim.core.status import Status
from geesim.core.truth import Meaning, Truth
from geesim.estimators.collapsed import affordable
from geesim.estimators.criteria import BY_MEMBER, CRITERIA, Criteria
from geesim.estimators.fitter import Fitter, Needs
from geesim.estimators.mean import MeanModel
from geesim.estimators.methods.gee import GEE, GEESettings
from geesim.estimators.result import BatchResult
from geesim.estimators.working.structures import WorkingName

TIE = 1e-10


class ChoiceSettings(GEESettings):
    mean: str | Annotated[list[str], Field(min_length=1)] | None = None  # type: ignore[assignment]
    """The candidates for the mean."""
    working: WorkingName | Annotated[list[WorkingName], Field(min_length=1)] = "independence"  # type: ignore[assignment]
    """The candidates for the working correlation."""
    choose: Literal["qic", "qicu", "cic", "rotnitzky-jewell", "shults-chaganty", "gosho", "gaussian-pseudolikelihood"]
    """The criterion, whose smallest value wins."""

    @model_validator(mode="after")
    def _belong(self) -> Self:
        if len(names := list(self.candidates())) < 2 or len(names) < len(_listed(self.mean)) * len(
            _listed(self.working)
        ):
            raise ValueError("`choose` needs a list of two or more different candidates for `working` or `mean`.")
        if self.cluster_weights or self.penalty:
            raise ValueError("the criteria are not defined with `cluster_weights` or `penalty`; remove one of them.")
        if len(_listed(self.mean)) > 1 and self.choose not in ("qic", "qicu"):
            raise ValueError(f"'{self.choose}' does not compare means; use 'qic' or 'qicu'.")
        if len(_listed(self.working)) > 1 and self.choose == "qicu":
            raise ValueError("'qicu' does not compare working correlations; use 'qic' or 'cic'.")
        return self

    def candidates(self) -> dict[str, GEESettings]:
        """By name. The first listed comes first, and so wins a tie."""
        found, means, structures = {}, _listed(self.mean), _listed(self.working)
        for mean, working in itertools.product(means, structures):
            own = {"lags": "m-dependent", "matrix": "fixed"}
            table = {
                k: v for k, v in self.plain().items() if own.get(k, working) == working or own[k] not in structures
            }
            table = {
                key: value for key, value in (table | {"mean": mean, "working": working}).items() if key != "choose"
            }
            name = ", ".join([*([mean] if means[1:] else []), *([working] if structures[1:] else [])])
            found[name] = GEESettings.parse(table)
        return found

    def with_mean(self, change: Callable[[str | None], str]) -> Self:
        changed = list(map(change, self.mean)) if isinstance(self.mean, list) else change(self.mean)
        return self.model_copy(update={"mean": changed})


class Choice(Fitter):
    """The GEE fit with the smallest criterion. One that failed cannot win.

    A parameter that the chosen mean lacks has the estimate 0 and the standard error 0. Its interval then covers only a
    true value of 0, and its test does not reject.
    """

    summary = "GEE, chosen in each replicate"
    takes_case_weights = True
    estimated_degrees = GEE.estimated_degrees

    options: ChoiceSettings

    @classmethod
    def needs(cls, options: Any) -> Needs:
        each = [GEE.needs(own) for own in options.candidates().values()]
        by_visit = options.choose == "gosho"
        return replace(
            each[0],
            formulas=tuple(terms for needs in each for terms in needs.formulas),
            order=by_visit or any(needs.order for needs in each),
            schedule=by_visit or any(needs.schedule for needs in each),
            positional="the criterion 'gosho'" if by_visit else max(needs.positional for needs in each),
            independent=all(needs.independent for needs in each),
        )

    @classmethod
    def meaning(cls, options: Any) -> Meaning:
        each = [GEE.meaning(own) for own in options.candidates().values()]
        return Meaning(each[0].scale, " or ".join(dict.fromkeys(meaning.mean for meaning in each)))

    @cached_property
    def candidates(self) -> dict[str, GEE]:
        found = {}
        for name, options in self.options.candidates().items():
            with located(f"the candidate '{name}'"):
                found[name] = GEE.build(options, self.layout, {})
        return found

    @cached_property
    def largest(self) -> GEE:
        return max(self.candidates.values(), key=lambda candidate: candidate.p)

    @property
    def mean(self) -> MeanModel:
        return self.largest.mean

    @property
    def has_one_mean(self) -> bool:
        return all(candidate.mean.formula is self.mean.formula for candidate in self.candidates.values())

    @property
    def offered_covariances(self) -> tuple[str, ...]:
        return self.largest.offered_covariances

    def check(self) -> None:
        super().check()
        if reason := self._why_not(self.options.choose):
            raise InputError(f"the criterion '{self.options.choose}' {reason}; use 'qic' or 'cic'.")

    def _why_not(self, criterion: str) -> str:
        if self.layout.levels > 2 and criterion not in CRITERIA[:3]:
            return "is not defined for an ordinal outcome"
        if criterion == "gosho" and (self.layout.units or not self.needs(self.options).order):
            return "needs common visits"
        extents = (
            affordable.extents(self.layout, self.largest.variables, classes=False) if criterion in BY_MEMBER else []
        )
        too_large = sum(part.records * part.width**2 for part in extents) > 4 * affordable.MOST_PAIRS
        return "needs each cluster's whole matrix, and these are too large" if too_large else ""

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(n for own in (self.largest, *self.candidates.values()) for n in own.parameters))

    @property
    def diagnostics(self) -> tuple[str, ...]:
        return tuple(f"{what}:{name}" for what in ("chosen", "failed") for name in self.candidates)

    @property
    def footprint(self) -> int:
        matrices = self.layout.largest**2 if self.options.choose in BY_MEMBER else 0
        return max(candidate.footprint for candidate in self.candidates.values()) + matrices

    def truths(self, law: Truth) -> dict[str, float]:
        """Those of the largest candidate that is right, in which the terms that it lacks are 0."""
        ordered = sorted(self.candidates.values(), key=lambda candidate: -candidate.p)
        right = next(filter(None, (Fitter.truths(candidate, law) for candidate in ordered)), None)
        return {name: right.get(name, 0.0) for name in self.parameters if name not in self._ambiguous} if right else {}

    @cached_property
    def _ambiguous(self) -> set[str]:
        """The parameters whose meaning depends on the candidate, as with `visit` in one and `C(visit)` in another.

        Their columns are linearly dependent, once those of all the candidates stand together.
        """
        formulas = [candidate.mean.formula for candidate in self.candidates.values()]
        rows = self.layout.rows({name for formula in formulas for name in formula.variables} | {"visit"})
        columns = {
            name: np.broadcast_to(column.ravel(), len(rows["visit"]))
            for formula in formulas
            for name, column in zip(formula.names, np.moveaxis(formula.design(rows)[0], -1, 0), strict=True)
        }
        X = np.column_stack(list(columns.values()))
        _, sizes, directions = np.linalg.svd(np.linalg.qr(X / np.linalg.norm(X, axis=0), mode="r"))
        idle = np.abs(directions[(sizes > 1e-11).sum() :]).max(axis=0, initial=0) > 1e-7
        found = {name for name, own in zip(columns, idle, strict=True) if own}
        return found | set(self.mean.names[: self.mean.cuts] if "Intercept" in found else ())

    def criteria(self, batch: Batch) -> list[Criteria]:
        covariances = tuple(dict.fromkeys(["robust", *self.options.covariance]))
        stated, scale = self.options.dispersion, np.ones(1)
        if isinstance(stated, float | int):
            scale = np.full(1, stated)
        elif stated or self.mean.family.dispersed or self.layout.family == "negative-binomial":
            plain = GEESettings(method="gee", monotone=self.options.monotone, **self.largest.options.of_the_mean)
            scale = GEE(plain, self.layout).shared_fit(batch, ()).by_products.dispersion
        return [Criteria(own, own.shared_fit(batch, covariances), batch, scale) for own in self.candidates.values()]

    def fit(self, batch: Batch) -> BatchResult:
        fits = self.criteria(batch)
        values = np.column_stack([own.of(self.options.choose) for own in fits])
        failed, best = np.isnan(values), np.fmin.reduce(values, axis=1, keepdims=True)
        winner, none = (values <= best + TIE * np.abs(best)).argmax(axis=1), failed.all(axis=1)
        status = np.where(none, np.where(fits[0].solution.status, fits[0].solution.status, Status.NO_STANDARD_ERROR), 0)
        lost, maps = np.where(none, np.nan, 0.0), [self._into_ours(own.method) for own in fits]

        def chosen(each: Sequence[Array]) -> Array:
            picked = np.stack(each)[winner, np.arange(len(winner))]
            return picked + lost.reshape(-1, *[1] * (picked.ndim - 1))

        def matrix(each: Sequence[Array]) -> Array:
            return chosen([B @ V @ B.T for B, V in zip(maps, each, strict=True)])

        def degrees(name: str) -> Callable[[Array], Array]:
            def of(weights: Array) -> Array:
                df = chosen([own.solution.degrees[name](weights @ B) for own, B in zip(fits, maps, strict=True)])
                return np.where(np.isnan(df), np.inf, df)  # a parameter that was left out has no variance to estimate

            return of

        solutions, names = [own.solution for own in fits], self.options.covariance
        flags = np.hstack([winner[:, None] == np.arange(len(fits)), failed]) + lost[:, None]
        return BatchResult(
            parameters=self.parameters,
            theta=chosen([own.theta @ transpose(B) for own, B in zip(solutions, maps, strict=True)]),
            V={name: matrix([own.V[name] for own in solutions]) for name in names},
            averaged={
                n: [matrix(parts) for parts in zip(*(own.averaged[n] for own in solutions), strict=True)]
                for n in solutions[0].averaged
            },
            degrees={name: degrees(name) for name in names if name in solutions[0].degrees},
            conditioning=self.mean.conditioning if self.has_one_mean else None,
            status=status,
            diagnostics=dict(zip(self.diagnostics, flags.T, strict=True)),
        )

    def settled(self, batch: Batch, result: BatchResult) -> tuple[Fitter, list[dict[str, Any]]]:
        rows, winner = [], next(iter(self.candidates.values()))
        for name, own in zip(self.candidates, self.criteria(batch), strict=True):
            values = {c: np.nan if self._why_not(c) else float(own.of(c)[0]) for c in CRITERIA}
            won = bool(result.diagnostics[f"chosen:{name}"][0] == 1)
            rows.append({"candidate": name, "status": Status(own.solution.status[0]).label, **values, "chosen": won})
            winner = self.candidates[name] if won else winner
        return winner, rows

    def _into_ours(self, candidate: Fitter) -> Array:
        """The matrix that takes a candidate's theta to this estimator's."""
        B = np.array([[own == name for own in candidate.parameters] for name in self.parameters], float)
        return B if self.has_one_mean or candidate.mean.conditioning is None else B @ candidate.mean.conditioning


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
