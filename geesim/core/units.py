"""The units within a cluster, such as periods and people, and the kinds of pair that they make."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from geesim.core.errors import InputError


@dataclass(frozen=True)
class Units:
    """The units that group a cluster's members, outermost first.

    Attributes
    ----------
    time : the covariate that counts the periods 1, 2, ..., if there are any.
    period : the unit that is those periods, if it is among the `names`.
    cohort : whether each member is one period of a series, such as a person's. Otherwise a period holds many members.
    columns : the covariate that numbers each unit, where it has not the unit's own name.
    """

    names: tuple[str, ...]
    time: str | None = None
    period: str | None = None
    cohort: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)

    @property
    def holders(self) -> tuple[str, ...]:
        """The units that enclose the periods."""
        return self.names[: self.names.index(self.period)] if self.period else self.names if self.time else ()

    def nested(self, listed: Collection[str] | None = None) -> dict[str, str]:
        """For "cluster" and each `listed` unit, the term over pairs that marks those whose smallest shared unit it is.

        In a cohort the period's pairs are those of two series, so the series comes first.
        """
        shared = {name: self.names[: i + 1] for i, name in enumerate(self.names)}
        order = list(self.names[::-1])
        if self.cohort and self.period and self.holders:
            shared[self.period] = (*self.holders[:-1], self.period)
            order[:2] = order[1], order[0]
        terms: dict[str, str] = {}
        smaller: list[str] = []
        for name in (name for name in order if listed is None or name in listed):
            terms[name] = f"I({' * '.join([self._same(shared[name]), *smaller])})"
            smaller.append(f"(1 - {self._same(shared[name])})")
        return {"cluster": f"I({' * '.join(smaller)})" if smaller else "1"} | dict(reversed(terms.items()))

    def serial(self, structure: str) -> tuple[str, str]:
        """The terms over pairs that mark two different people, and that count the periods between two members."""
        if not self.time:
            raise InputError(
                f"'{structure}' runs along time, and no unit is marked as the time; mark one, or use 'nested'."
            )
        others = f"I(1 - {self._same(self.holders)})" if self.holders else ""
        return others if self.cohort else "1", f"lag(`{self.time}`)"

    def _same(self, names: Sequence[str]) -> str:
        return " * ".join(f"same(`{self.columns.get(name, name)}`)" for name in names)
