"""Model formulas, turned into design arrays whose columns are fixed once and for all."""

import ast
import functools
import hashlib
import math
import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from geesim.arrays import Array
from geesim.batch import Categories, Covariates, Layout, as_frame
from geesim.errors import InputError, unknown
from geesim.linalg import aliased_columns

_FUNCTIONS = {"offset": lambda values: values, "abs": np.abs, "sqrt": np.sqrt}
_QUOTED = re.compile(r"`([^`]*)`")


@functools.lru_cache(maxsize=512)
def _parse(text: str) -> Any:
    try:
        parsed = formulaic.Formula(text)
    except Exception as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"the formula '{text}' cannot be read ({reason}). Write it like 'arm * time'.") from None
    if not isinstance(parsed, formulaic.formula.SimpleFormula):
        raise InputError(f"the formula '{text}' should have only a right-hand side, such as 'arm * time'.")
    return parsed


@functools.lru_cache(maxsize=512)
def variables(text: str) -> tuple[str, ...]:
    """The covariates that a formula reads, in order of appearance."""
    found: list[str] = []
    for factor in (factor for term in _parse(text) for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.append(factor.expr)
        elif factor.eval_method.value == "python":
            tree = ast.parse(_QUOTED.sub("True", factor.expr).strip(), mode="eval")
            called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
            names = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called]
            builtin = {"np", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff", "int", "float"}
            found += _QUOTED.findall(factor.expr) + [name for name in names if name not in builtin]
    return tuple(dict.fromkeys(found))


def require_known(text: str, known: Collection[str]) -> tuple[str, ...]:
    """The variables of a formula, after making sure that each is `known`."""
    for name in variables(text):
        if name not in known:
            raise InputError(f"in the formula '{text}', {unknown('covariate', name, known)}")
    return variables(text)


class Formula:
    """A formula whose columns were learnt from reference rows.

    Levels, and the state of transforms such as `center`, come from those rows. So a replicate's design never depends
    on the replicates that it is batched with. Terms inside `offset(...)` have a coefficient of 1.
    """

    def __init__(self, text: str, rows: Covariates, categories: Categories, *, drop_empty: bool = False) -> None:
        self.text, self.variables = text, require_known(text, rows)
        self.rows = {name: rows[name] for name in self.variables}
        self.categories = {name: categories[name] for name in self.variables if name in categories}
        self._spec: Any = None
        self._memory: dict[bytes, Array] = {}
        terms = [[f for f in term.factors if f.expr != "1"] for term in _parse(text)]
        if not self.categories and all(f.eval_method.value == "lookup" for term in terms for f in term):
            # Plain products need no parser, and are the formulas that meet continuous covariates in every replicate.
            self._products = [[factor.expr for factor in term] for term in terms]
            names = [":".join(term) or "Intercept" for term in self._products]
            self._terms = {name: [i] for i, name in enumerate(names)}
            table = self._evaluate(self.rows)
        else:
            table, self._spec = self._materialise(_parse(text), self.rows)
            names = [name.replace("`", "") for name in self._spec.column_names]
            self._terms = {str(term).replace("`", ""): at for term, at in self._spec.term_indices.items()}
            self._require_rowwise(table)
        table = np.atleast_2d(table)
        if not np.isfinite(table).all():
            column = names[int(np.argmin(np.isfinite(table).all(axis=0)))]
            raise InputError(f"the column '{column}' of '{text}' is not finite for some covariate values.")
        self._offsets = [i for i, name in enumerate(names) if name.startswith("offset(")]
        self._kept = [i for i in range(len(names)) if i not in self._offsets and (not drop_empty or table[:, i].any())]
        self.names = tuple(names[i] for i in self._kept)
        self.reference = table[:, self._kept]

    @staticmethod
    def learn(text: str, rows: Covariates, categories: Categories, *, drop_empty: bool = False) -> "Formula":
        """The formula for these rows. The scenarios of a study mostly share theirs, so recent ones are remembered."""
        used = {name: rows[name] for name in require_known(text, rows)}
        if sum(values.size for values in used.values()) > 100_000:
            return Formula(text, used, categories, drop_empty=drop_empty)
        key = (text, drop_empty, _digest(used), repr([categories.get(name) for name in used]))
        if key not in _LEARNT:
            if len(_LEARNT) >= 256:
                _LEARNT.clear()
            _LEARNT[key] = Formula(text, used, categories, drop_empty=drop_empty)
        return _LEARNT[key]

    @staticmethod
    def of_members(text: str, layout: Layout) -> "Formula":
        return Formula.learn(text, layout.rows(require_known(text, layout.names)), layout.categories)

    @property
    def terms(self) -> dict[str, list[str]]:
        """The columns of each term."""
        name = dict(zip(self._kept, self.names, strict=True))
        return {term: [name[i] for i in at if i in name] for term, at in self._terms.items()}

    def design(self, covariates: Covariates) -> tuple[Array, Array | None]:
        """The design (..., p) and the offset, if any. Leading axes are those of the covariates that are read."""
        used = {name: covariates[name] for name in self.variables}
        table = self._evaluate(used) if used else self._evaluate({}).reshape(1, 1, 1, -1)
        offset = table[..., self._offsets].sum(axis=-1) if self._offsets else None
        return (table if len(self._kept) == table.shape[-1] else table[..., self._kept]), offset

    def predictor(self, covariates: Covariates, coefficients: Array) -> Array:
        X, offset = self.design(covariates)
        eta = (X.reshape(math.prod(X.shape[:-1]), -1) @ coefficients).reshape(X.shape[:-1])
        return eta if offset is None else eta + offset

    def coefficients(self, given: Mapping[str, float], absorbed: Collection[str] = ()) -> Array:
        """`given` in the order of the columns, each of which must have a value unless it is `absorbed`."""
        wanted = [name for name in self.names if name not in absorbed]
        for name in given:
            if name not in wanted:
                raise unknown(f"column of '{self.text}'", name, wanted)
        if missing := [name for name in wanted if name not in given]:
            raise InputError(f"no coefficient for {', '.join(map(repr, missing))}; '{self.text}' needs one per column.")
        return np.array([given.get(name, 0.0) for name in self.names], float)

    def require_full_rank(self) -> None:
        if aliased := [self.names[i] for i in aliased_columns(self.reference)]:
            raise InputError(
                f"in '{self.text}', the column {', '.join(map(repr, aliased))} is aliased: it is constant or a "
                "combination of earlier columns. Remove the term, or centre a covariate that is far from zero."
            )

    def sum_coded(self) -> "Formula":
        """The same terms with each categorical factor coded to sum to zero, as type 3 hypotheses need."""
        if self._spec is None:
            return self
        rows = dict(self.rows)
        renamed: dict[str, str] = {}
        for factor in self._spec.factor_contrasts:
            indicators, _ = self._materialise(_parse(f"0 + {_source(factor)}"), self.rows)
            rows[f"factor_{len(renamed)}"] = indicators.argmax(axis=1)
            renamed[factor.expr] = f"C(factor_{len(renamed)}, contr.sum)"
        terms = [":".join(renamed.get(f.expr) or _source(f) for f in term.factors) for term in _parse(self.text)]
        return Formula(" + ".join(["0", *terms]), rows, self.categories)

    def _evaluate(self, used: Covariates) -> Array:
        shape = np.broadcast_shapes(*(values.shape for values in used.values()))
        if self._spec is None:
            table = np.empty((*shape, len(self._products)))
            for i, term in enumerate(self._products):
                table[..., i] = math.prod((used[name] for name in term), start=1.0)
            return table
        key = _digest(used) if math.prod(shape) <= 20_000 else b""
        if key in self._memory:
            return self._memory[key]
        flat = {name: np.broadcast_to(values, shape).ravel() for name, values in used.items()}
        table = self._materialise(self._spec, flat)[0].reshape(*shape, -1)
        if key and len(self._memory) < 16:
            self._memory[key] = table
        return table

    def _materialise(self, spec: Any, rows: Covariates) -> tuple[Array, Any]:
        frame = as_frame(rows, self.categories) if rows else pd.DataFrame(index=[0])
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                matrix = spec.get_model_matrix(frame, context=_FUNCTIONS, output="numpy", na_action="ignore")
        except Exception as error:
            reason = str(error).splitlines()[0].replace("`", "'").rstrip(".")
            raise InputError(f"the formula '{self.text}' cannot be evaluated: {reason}.") from None
        return np.ascontiguousarray(matrix, dtype=float).reshape(len(frame), -1), matrix.model_spec

    def _require_rowwise(self, table: Array) -> None:
        transforms = re.findall(r"([\w.]+)\(", self.text)
        if all(name in TRANSFORMS or name in _FUNCTIONS for name in transforms) and "lag" not in transforms:
            return
        last, _ = self._materialise(self._spec, {name: values[-1:] for name, values in self.rows.items()})
        if not np.allclose(last[0], table[-1]):
            raise InputError(
                f"in '{self.text}', the value of a row depends on the other rows. Write its constants out, "
                "as in I(x - 50), or make the column a covariate of its own."
            )


_LEARNT: dict[tuple[Any, ...], Formula] = {}


def _source(factor: Any) -> str:
    """A factor as it would be typed."""
    kind = factor.eval_method.value
    return factor.expr if kind == "literal" else f"`{factor.expr}`" if kind == "lookup" else f"{{{factor.expr}}}"


def _digest(arrays: Covariates) -> bytes:
    digest = hashlib.blake2b(digest_size=16)
    for name, values in arrays.items():
        digest.update(f"{name}{values.dtype}{values.shape}".encode())
        digest.update(values.tobytes())
    return digest.digest()
