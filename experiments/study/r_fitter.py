"""A user's estimator in R."""

import itertools
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from geesim.core.batch import Source, long_columns
from geesim.core.formulas.names import outside_brackets
from geesim.core.settings import Number
from geesim.experiments.study.plug_in import FunctionSettings, PlugIn, Reported, checked, failure


class RSettings(FunctionSettings):
    timeout: Annotated[Number, Field(gt=0)] = 60.0
    """The seconds after which one replicate's fit counts as hung."""


class RPlugIn(PlugIn):
    """Sends R a whole batch at once. Each replicate has a seed of its own for R's random numbers."""

    summary = "a plug-in in R"
    in_r = True

    options: RSettings

    def reports(self, source: Source, replicates: Sequence[int]) -> list[Reported]:
        tables = [long_columns(source.rows(r)) for r in replicates]
        seeds = [int(source.stream(r, 0).integers(2**31 - 1)) for r in replicates]
        levels = {name: [str(level) for level in own] for name, own in self.layout.categories.items()}
        answers = self.function(tables, seeds, self.options.timeout, levels=levels, options=self.options.options)
        return list(map(self._read, answers))

    def _read(self, answer: list[str]) -> Reported:
        verdict, *fields = answer
        if verdict != "ok":
            return failure(" ".join(fields))
        names = [self._our_names.get(name.replace(" ", ""), name) for name in fields[::4]]
        if len(set(names)) < len(names):
            return failure("the function returned a parameter twice")
        numbers = [[np.nan if text == "NA" else float(text) for text in fields[i::4]] for i in (1, 2, 3)]
        try:
            return {name: checked(*values) for name, *values in zip(names, *numbers, strict=True)}
        except ValueError as error:
            return failure(str(error))

    @cached_property
    def _our_names(self) -> dict[str, Any]:
        """The mean's parameters, by the names that R would give them. One that could be either of two is left alone."""
        pairs = {(spelt.replace(" ", ""), name) for name in self.mean.names for spelt in _as_in_r(name)}
        theirs = [spelt for spelt, _ in pairs]
        return {"(Intercept)": "Intercept"} | {spelt: name for spelt, name in pairs if theirs.count(spelt) == 1}


def _as_in_r(name: str) -> Iterator[str]:
    """`arm[T.b]:C(visit)[T.2]` may be armb:factor(visit)2, among others."""
    cuts = [-1, *(position for position, character in outside_brackets(name) if character == ":"), len(name)]
    factors = [_factor_in_r(name[start + 1 : stop]) for start, stop in itertools.pairwise(cuts)]
    for order in itertools.permutations(factors) if len(factors) <= 4 else [factors]:
        yield from map(":".join, itertools.product(*order))


def _factor_in_r(text: str) -> list[str]:
    if not (found := re.fullmatch(r"(.+?)\[(?:T\.|(?![A-Z]\.))(.*)\]", text)):
        return [text.replace("**", "^"), f"{text}TRUE"]
    head, level = found.groups()
    inner = plain[1] if (plain := re.fullmatch(r"C\(([^,]*)\)", head)) else head
    return [f"{spelt}{level}" for spelt in (inner, f"factor({inner})", f"as.factor({inner})")]
