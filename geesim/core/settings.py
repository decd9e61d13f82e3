"""Tables of settings, checked by pydantic and complained about in plain words."""

import ast
import copy
import inspect
import itertools
import re
import textwrap
import tomllib
import typing
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Self, cast

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from geesim.core.arithmetic import evaluate
from geesim.core.errors import InputError, located, unknown
from geesim.core.text import decode, read_bytes

Number = Annotated[float, Field(allow_inf_nan=False)]
Probability = Annotated[float, Field(ge=0, le=1)]


class Settings(BaseModel):
    """One table of a study file. Unknown keys are refused. Where only a number can stand, text is an expression."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

    @classmethod
    def parse(cls, table: Any, path: str = "") -> Self:
        """The settings in `table`, which stands at `path` in its file."""
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            for problem in error.errors():
                if problem["type"] in ("float_type", "int_type") and (changed := _evaluated(table, problem, path)):
                    return cls.parse(changed, path)
            # A misspelt key also leaves a required one missing; the misspelling is the cause.
            problems = sorted(error.errors(), key=lambda p: (p["type"] != "extra_forbidden", -len(p["loc"])))
            raise _explain(cls, table, problems[0], path) from None

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A worker gets settings that it never parsed, and an older pydantic would leave their class unbuilt."""
        type(self).model_rebuild()
        super().__setstate__(state)

    def plain(self) -> dict[str, Any]:
        """The settings that differ from their defaults, as JSON would hold them."""
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    @classmethod
    def keys(cls) -> dict[str, Any]:
        return {field.alias or name: field for name, field in cls.model_fields.items()}

    @classmethod
    def __get_pydantic_json_schema__(cls, core: Any, handler: Any) -> Any:
        """Adds the text under each key. Pydantic would read it on import, which slows the start of every command."""
        schema = handler(core)
        properties = handler.resolve_ref_schema(schema)["properties"]
        for owner in reversed(cls.__mro__[: cls.__mro__.index(Settings)]):
            for name, text in _texts_under_keys(owner).items():
                if field := cls.model_fields.get(name):
                    properties[field.alias or name]["description"] = text
        return schema


def _texts_under_keys(model: type) -> dict[str, str]:
    texts = {}
    with suppress(OSError, TypeError):  # a class that was made at run time has no source
        definition = cast(ast.ClassDef, ast.parse(textwrap.dedent(inspect.getsource(model))).body[0])
        for pair in itertools.pairwise(definition.body):
            match pair:
                case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                    texts[name] = inspect.cleandoc(text)
    return texts


def _evaluated(table: Any, problem: Mapping[str, Any], start: str) -> Any:
    """A copy of `table` in which the text that is at fault has become its number; None if it is no expression."""
    if not isinstance(text := problem["input"], str) or not re.search(r"\d", text):
        return None
    node = changed = copy.deepcopy(table)
    path = [start] if start else []
    for step in problem["loc"]:
        if (isinstance(node, dict) and step in node) or (isinstance(node, list) and isinstance(step, int)):
            path.append(str(step))
            if node[step] == text:
                with located(".".join(path)):
                    number = float(evaluate(text))
                node[step] = (
                    round(number) if abs(number - round(number)) < 1e-12 * abs(number) or not number else number
                )
                return changed
            node = node[step]
    return None


def _explain(model: type[Settings], table: Any, problem: Mapping[str, Any], start: str) -> InputError:
    path, owner, node = [start] if start else [], model, table
    for step in problem["loc"]:
        # Pydantic also lists the branch of a union that it tried, which is no key of the user's.
        is_last_missing = problem["type"] == "missing" and step == problem["loc"][-1]
        if (isinstance(node, dict) and step in node) or (isinstance(node, list) and isinstance(step, int)):
            node = node[step]
        elif not is_last_missing:
            continue
        path.append(str(step))
        if step in owner.keys() and (inner := _nested(owner.keys()[step].annotation)):  # noqa: SIM118
            owner = inner
    key, kind = ".".join(path), problem["type"]
    if kind == "extra_forbidden":
        return InputError(_at(".".join(path[:-1]), str(unknown("key", path[-1], owner.keys()))))
    if kind == "missing":
        return InputError(f"the key '{key}' is missing; add it.")
    if kind == "literal_error":
        choices = [word.strip("'") for word in problem["ctx"]["expected"].replace(" or ", ", ").split(", ")]
        return InputError(_at(key, str(unknown("value", problem["input"], choices))))
    if kind == "value_error":
        return InputError(_at(key, str(problem["ctx"]["error"])))
    wanted = "should be a table" if kind in ("model_type", "dict_type") else problem["msg"].removeprefix("Input ")
    return InputError(_at(key, f"{wanted[0].lower()}{wanted[1:]}, but is {str(problem['input'])[:60]!r}."))


def _at(key: str, message: str) -> str:
    return f"{key}: {message}" if key else message


def _nested(annotation: Any) -> type[Settings] | None:
    if typing.get_origin(annotation) is None:
        return annotation if isinstance(annotation, type) and issubclass(annotation, Settings) else None
    return next(filter(None, map(_nested, typing.get_args(annotation))), None)


def read_toml(path: Path) -> dict[str, Any]:
    text, _ = decode(read_bytes(path))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip("\n").split("\n")
        found = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", str(error))
        number = min(int(found[1]) if found and found[1] else len(lines), len(lines))
        line, reason = lines[number - 1].strip(), str(error).replace(found[0] if found else "", "")
        curly = " Use straight quotes and plain spaces." if re.search("[\u2018\u2019\u201c\u201d\xa0]", line) else ""
        raise InputError(f"{path}, line {number}, is not valid TOML ({reason}): {line[:80]}{curly}") from None
