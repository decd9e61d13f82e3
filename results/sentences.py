"""A study's findings in plain sentences, each figure with its Monte Carlo standard error (MCSE)."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from geesim.core.text import counted
from geesim.results.findings import BIAS_MARGIN, EXCESS, FEWEST, FINDING, KINDS, Findings
from geesim.results.interest import SELECTION, Interest
from geesim.results.summary import factors_of
from geesim.results.tables.digits import with_error
from geesim.results.words import listed, setting

BLIND = 2.5  # replicates are too few if intervals could miss this many times too often with no finding


@dataclass(frozen=True)
class Sentences:
    """`references` gives the estimator that each scenario's efficiencies refer to."""

    findings: Findings
    interest: Interest
    references: Mapping[int, str | None]

    def departures(self) -> list[str]:
        """A paragraph for each estimator with a finding, by its most telling parameter and then the worst first."""
        flagged = self._ranked(self.findings.flagged)
        return [" ".join(self._of_estimator(name, own)) for name, own in flagged.groupby("estimator", sort=False)]

    def conclusions(self) -> list[str]:
        """What is left: the estimators with no finding, their efficiency, and what could not be told."""
        said = [self._sound(), self._efficiency(), self._unjudged()]
        said.insert(0 if self._too_few else 2, self._reach())
        return list(filter(None, said))

    def _of_estimator(self, name: str, flagged: pd.DataFrame) -> Iterator[str]:
        own = self._rows[self._rows["estimator"] == name]
        subject, owner = name, f"{name}'s"
        for kind in KINDS:
            found = flagged[flagged[FINDING] == kind]
            # Only intervals and failures can differ between the covariances of one fit.
            for covariance, rows in found.groupby("covariance", sort=False) if "covers" in kind else [("", found)]:
                if rows.empty:
                    continue
                worst, parameters = rows.iloc[0], list(rows["parameter"].unique())
                if kind == "fails" and rows["covariance"].nunique() < own["covariance"].nunique():
                    covariance = listed(list(rows["covariance"].unique()))
                under = f" with {covariance} errors" if covariance and own["covariance"].nunique() > 1 else ""
                if kind == "fails":
                    others = []
                    worst = rows.loc[rows[EXCESS].idxmax()]
                    claim, figure = f"{subject} often fails{under}", f"{_percent(worst)} of fits"
                else:
                    counts = rows.groupby("parameter", sort=False)["scenario"].nunique()
                    others = [name + f" (in {n:,})" * (own["scenario"].nunique() > 1) for name, n in counts.items()][1:]
                    rows = rows[rows["parameter"] == parameters[0]]
                    claim, figure = f"{subject} is biased for {parameters[0]}", _bias(worst)
                if "covers" in kind:
                    level, how = self.findings.levels[worst["scenario"]], "seldom" if kind == "undercovers" else "often"
                    claim = f"{owner} {100 * level:g}% intervals{under} cover {parameters[0]} too {how}"
                    figure = _percent(worst)
                also = f" The same is found for {listed(others, most=3)}." if others else ""
                yield f"{claim}{self._extent(rows, own, worst, figure)}.{also}"
                subject, owner = "It", "Its"

    def _extent(self, rows: pd.DataFrame, own: pd.DataFrame, worst: pd.Series, figure: str) -> str:
        """In how many scenarios, what they have in common, and the worst of them."""
        count, total = rows["scenario"].nunique(), own["scenario"].nunique()
        factors = [name for name in self._factors if own[name].nunique(dropna=False) > 1]
        where = setting({name: worst[name] for name in factors})
        if total == 1:
            return f": {figure}"
        if count == 1:
            return f" in 1 of {total:,} scenarios: {figure}, at {where}"
        shared = setting({name: worst[name] for name in factors if rows[name].nunique(dropna=False) == 1})
        some = f"{count:,} of {total:,} scenarios" + (f", all with {shared}" if shared else "")
        every = "both scenarios" if total == 2 else f"all {total:,} scenarios"
        return f" in {every if count == total else some}: at worst {figure}, at {where}"

    def _sound(self) -> str:
        """Those with no finding at all, and then any more that have none for the first parameter."""
        rows, flagged = self._rows, self.findings.flagged
        rows = rows[rows["measure"].isin(["bias", "coverage"]) & rows["value"].notna()]
        first = next(iter(self.interest.order), None)
        wholly = self._without(rows, flagged)
        partly = self._without(*(frame[frame["parameter"] == first] for frame in (rows, flagged)))
        partly = {name: own for name, own in partly.items() if name not in wholly}
        far = any((own[EXCESS] > 3).any() for own in (*wholly.values(), *partly.values()))
        verdict, said = "no departure is shown" if self._too_few or far else "nothing departs", []
        levels = {self.findings.levels[number] for number in rows["scenario"].unique()}
        what = f"the coverage of {listed([f'{100 * level:g}%' for level in sorted(levels)], 'or')} intervals"
        if wholly:
            whose = f" for {listed(list(wholly), 'or', most=6)}" * (not flagged.empty)
            said.append(
                f"{verdict.capitalize()}{whose}{_coverages(wholly, what, ' over all parameters and scenarios')}."
            )
        if partly:
            said.append(
                f"For {first} alone, {verdict} for {listed(list(partly), 'or', most=6)}{_coverages(partly, what)}."
            )
        return " ".join(said)

    def _without(self, rows: pd.DataFrame, flagged: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """The rows of each estimator that is never flagged, or else of those of its covariances that never are."""
        spoilt, kept = set(zip(flagged["estimator"], flagged["covariance"], strict=True)), {}
        for name, own in rows.groupby("estimator", sort=False):
            covariances = list(own["covariance"].unique())
            if sound := [covariance for covariance in covariances if (name, covariance) not in spoilt]:
                title = name if sound == covariances else f"{name} with {listed(sound, 'or')} errors"
                kept[title] = own[own["covariance"].isin(sound)]
        return kept

    def _efficiency(self) -> str:
        rows, flagged = self._rows, self.findings.flagged
        rows = rows[(rows["measure"] == "efficiency") & rows["value"].notna()]
        parameter = next((name for name in self.interest.parameters if name in set(rows["parameter"])), None)
        rows, flagged = (frame[frame["parameter"] == parameter] for frame in (rows, flagged))
        if rows["estimator"].nunique() < 2:
            return ""
        sound, among = (
            self._without(rows, flagged),
            ", among the estimators with no finding for it" * bool(len(flagged)),
        )
        if len(sound) < 2 and len(clear := rows[~rows["scenario"].isin(flagged["scenario"])]):
            sound, count = self._without(clear, flagged.iloc[:0]), counted(clear["scenario"].nunique(), "scenario")
            among = f", in the {count} where no estimator has a finding for it"
        if not sound:
            return f"Every estimator has a finding for {parameter}, so none is compared in efficiency."
        parts = []
        for reference, own in pd.concat(sound.values()).groupby(rows["scenario"].map(self.references), sort=False):
            others = own[own["estimator"] != reference].groupby("estimator", sort=False)
            ranked = sorted(others, key=lambda item: -item[1]["value"].median())
            if spans := [f"{name} {_span(cells)}" for name, cells in ranked]:
                remark = "" if reference in set(own["estimator"]) else ", which has a finding,"
                parts.append(f"the efficiency against {reference}{remark} is: {listed(spans, most=6)}")
        if not parts:
            return f"Only {listed(list(sound))} has no finding for {parameter}."
        return f"For {parameter}{among}, {'; '.join(parts)}. Above 1 means a smaller MSE."

    def _reach(self) -> str:
        """What the scenario with the fewest replicates could have shown."""
        if not self._fewest:
            return ""
        fits, level = self._fewest
        coverage = self.findings.highest_coverage(fits, level)
        count = f"With {fits:,} replicate{'s' * (fits > 1)}"
        if fits < FEWEST or coverage < 0:
            return f"The replicates are too few to tell. {count}, bias is not judged and only gross faults show."
        bias = self.findings.smallest_bias(fits)
        reach = f"{count}, only a bias over {bias:.2f} empirical SEs or a coverage up to {coverage:.1%} would show."
        reach += " Failed fits leave less to go by." * bool((self.findings.flagged[FINDING] == "fails").any())
        return f"The replicates are too few to tell that an estimator is sound. {reach}" if self._too_few else reach

    def _unjudged(self) -> str:
        rows = self._rows[self._rows["parameter"].isin(self.interest.parameters)]
        pairs = list(dict.fromkeys(zip(rows["parameter"], rows["estimator"], strict=True)))
        true = rows[rows["measure"] == "bias"]
        known = set(zip(true["parameter"], true["estimator"], strict=True))
        lacking: dict[str, list[str]] = {}
        for parameter, estimator in pairs:
            if (parameter, estimator) not in known:
                lacking.setdefault(parameter, []).append(estimator)
        some = {parameter for parameter, _ in known}
        names = [f"{name} (by {listed(own, most=3)})" if name in some else name for name, own in lacking.items()]
        if not names:
            return ""
        return f"With no true value, {listed(names, most=4)} {'is' if len(names) == 1 else 'are'} not judged."

    @cached_property
    def _fewest(self) -> tuple[int, float] | None:
        """The fewest replicates of any cell with a true value, and its nominal level."""
        rows = self._rows[self._rows["measure"] == "bias"]
        if rows.empty:
            return None
        attempted = rows["used"] + rows["failed"]
        return max(int(attempted.min()), 1), self.findings.levels[rows.at[attempted.idxmin(), "scenario"]]

    @cached_property
    def _too_few(self) -> bool:
        if not self._fewest:
            return False
        fits, level = self._fewest
        return fits < FEWEST or 1 - self.findings.highest_coverage(fits, level) > min(BLIND * (1 - level), 1)

    @cached_property
    def _rows(self) -> pd.DataFrame:
        rows = self.findings.judged[self.findings.concerned]
        rows = rows[rows["measure"].isin(["bias", "coverage", "efficiency", "failure_rate"])]
        return rows[~rows["parameter"].str.startswith(SELECTION)]

    @cached_property
    def _factors(self) -> Sequence[str]:
        return factors_of(self._rows)

    def _ranked(self, rows: pd.DataFrame) -> pd.DataFrame:
        rank = rows["parameter"].map({name: i for i, name in enumerate(self.interest.order)})
        return rows.loc[pd.DataFrame({"rank": rank, "less": -rows[EXCESS]}).sort_values(["rank", "less"]).index]


def _figure(row: pd.Series) -> str:
    return with_error(row["value"], row["mcse"]).replace("(", "(MCSE ")


def _bias(row: pd.Series) -> str:
    size = row[EXCESS] * BIAS_MARGIN
    return f"{size:.{1 if size >= 1 else 2}f} times its empirical SE, or {_figure(row)}" if size < 1e6 else _figure(row)


def _percent(row: pd.Series) -> str:
    error = f" (MCSE {100 * row['mcse']:.{1 if row['mcse'] >= 5e-4 else 2}f})" if math.isfinite(row["mcse"]) else ""
    return f"{100 * row['value']:.1f}%{error}"


def _coverages(sound: Mapping[str, pd.DataFrame], what: str, where: str = "") -> str:
    cells = pd.concat(sound.values())
    if (cells := cells[cells["measure"] == "coverage"]).empty:
        return ""
    low, high = (cells.loc[at] for at in (cells["value"].idxmin(), cells["value"].idxmax()))
    if low["value"] == high["value"]:
        return f": {what} is {_percent(low)}"
    return f": {what} runs from {_percent(low)} to {_percent(high)}{where}"


def _span(cells: pd.DataFrame) -> str:
    low, high = (cells.loc[at] for at in (cells["value"].idxmin(), cells["value"].idxmax()))
    return _figure(low) if _figure(low) == _figure(high) else f"from {_figure(low)} to {_figure(high)}"
