"""Bandyopadhyay's lecture on GEE: the SAS output for four data sets."""

import functools
from collections.abc import Iterator

import numpy as np

from geesim import datasets
from geesim.experiments.published.base import Printed, Published, Reproduction
from geesim.realdata import Fit, fit
from geesim.results.comparison import Ours, unit
from geesim.results.tables.table import Table

Figures = Iterator[tuple[str, str, float]]

_COLUMNS = {"estimate": "estimate", "se": "se", "lower95": "lower", "upper95": "upper", "p_value": "p_value"}
_TITLES = {
    "depression": "Depression: logistic regression and exchangeable GEE",
    "depression_type3": "Depression: type 3 score tests",
    "wheeze": "Wheeze in 16 children",
    "crossover": "Crossover trial",
    "crossover_contrasts": "Crossover trial: contrasts",
    "markov": "Six Cities: first-order Markov model",
}


@functools.cache
def _figures() -> dict[tuple[str, str, str, str], float]:
    """By table, working correlation, parameter and measure. SAS takes the last level of a class as the reference."""
    depression = functools.partial(
        fit,
        datasets.load("depression"),
        "outcome ~ diagnose + treat * time",
        cluster="id",
        time="week",
        reference={"time": 3},
    )
    logistic, gee = depression(covariance="model"), depression(working="exchangeable")
    weeks = {f"treat_at_week{week}": f"treat + treat:time[T.{t}]" for t, week in ((1, 1), (2, 2))} | {
        "treat_at_week4": "treat"
    }
    tests = gee.score_tests().set_axis(["diagnose", "treat", "time", "treat_time"])
    found = {
        ("depression", "independence"): _coefficients(logistic),
        ("depression", "exchangeable"): (*_coefficients(gee), *_working(gee), *_contrasts(gee, weeks)),
        ("depression_type3", "exchangeable"): [
            (term, measure, tests.at[term, measure]) for term in tests.index for measure in tests
        ],
    }
    for working in ("independence", "exchangeable", "ar1"):
        levels = {"city": "portage", "smoke": 2}
        wheeze = fit(
            datasets.load("wheeze16"),
            "wheeze ~ city + age + smoke",
            cluster="id",
            time="age",
            working=working,
            reference=levels,
        )
        criteria = [("model", name.lower(), value) for name, value in wheeze.qic().items()]
        found["wheeze", working] = (*_coefficients(wheeze), *_working(wheeze), *criteria)
    crossover = fit(
        datasets.load("crossover"),
        "y ~ treat + seq",
        cluster="id",
        working="exchangeable",
        reference={"treat": 3, "seq": 6},
    )
    differences = {"3_vs_1": "-treat[T.1]", "2_vs_1": "treat[T.2] - treat[T.1]", "3_vs_2": "-treat[T.2]"}
    found["crossover", "exchangeable"] = (*_coefficients(crossover), *_working(crossover))
    found["crossover_contrasts", "exchangeable"] = _contrasts(crossover, differences)
    found["markov", "independence"] = _markov()
    return {(*key, parameter, measure): float(value) for key, own in found.items() for parameter, measure, value in own}


def _short(name: str) -> str:
    return name.lower().replace("city[t.", "").replace("[t.", "").replace("]", "").replace(":", "_")


def _coefficients(fitted: Fit) -> Figures:
    return _contrasts(fitted, {_short(name): name for name in fitted.estimates.index})


def _contrasts(fitted: Fit, contrasts: dict[str, str]) -> Figures:
    for name, contrast in contrasts.items():
        row, odds = fitted.contrast(contrast).iloc[0], fitted.odds_ratios(contrast).iloc[0]
        yield from ((name, measure, row[column]) for measure, column in _COLUMNS.items())
        yield from ((name, "z", row["estimate"] / row["se"]), (name, "chi_square", (row["estimate"] / row["se"]) ** 2))
        yield name, "odds_ratio", odds["estimate"]
        yield from (
            (name, f"odds_ratio_{measure}", odds[_COLUMNS[measure]]) for measure in ("se", "lower95", "upper95")
        )


def _working(fitted: Fit) -> Figures:
    first_row = fitted.working_correlation().iloc[0].to_numpy()
    yield from ((f"lag{lag}", "working_correlation", value) for lag, value in enumerate(first_row))
    yield "alpha", "estimate", first_row[1]


def _markov() -> Figures:
    children = datasets.load("six_cities")
    fitted = fit(children, "wheeze ~ smoke + age", cluster="id", time="age", method="transition", covariance="model")
    yield from _coefficients(fitted)
    yield from (("hosmer_lemeshow", measure, value) for measure, value in fitted.hosmer_lemeshow().items())
    rows = children.assign(previous=children.groupby("id")["wheeze"].shift()).dropna()
    for name in ("smoke", "age", "previous"):
        yield name, "standardized_estimate", fitted.estimates[name] * rows[name].std() / (np.pi / np.sqrt(3))


class LectureExamples(Published):
    name = "lecture-examples"
    title = "Bandyopadhyay's lecture on GEE: four SAS examples"
    remarks = (
        "These are fits to real data, so nothing is simulated. SAS stops iterating sooner than geesim does, "
        "so a figure agrees if it is within 0.6 of a unit in its last printed place, "
        "and the working correlation within 2e-7.",
    )

    def ours(self, run: Reproduction, row: Printed) -> Ours:
        value = _figures()[row["table"], row["corstr"], row["parameter"], row["measure"]]
        tolerance = 2e-7 if row["parameter"] == "alpha" else 0.6 * unit(row["value"])
        return Ours(value, tolerance=tolerance, upper_bound=row["note"].startswith("upper bound"))

    def tables(self, run: Reproduction) -> list[Table]:
        return [run.as_printed(name, title, ["corstr", "parameter"], ["measure"]) for name, title in _TITLES.items()]


STUDY = LectureExamples()
