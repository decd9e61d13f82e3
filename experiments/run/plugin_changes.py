"""Whether a plug-in is still the one that made a run's replicates."""

import ast
import re
from collections.abc import Collection

from geesim.core.errors import InputError
from geesim.experiments.study.live_functions import uses
from geesim.experiments.study.plugins import Plugin, imported, load


def same_code(old: Plugin, new: Plugin, measures: Collection[str]) -> bool:
    """`measures` names the functions that serve only the summary, which may stand in the same file."""
    if "language" in old or "language" in new:
        return bool(old["sources"] == new["sources"])
    if "pickle" not in old or "pickle" not in new:
        return old["sources"] == new["sources"] or _without(old, measures) == _without(new, measures)
    try:
        return old["sources"] == new["sources"] and (old.get("uses") or uses(load(old))) == new["uses"]
    except InputError:  # the stored function can no longer be loaded
        return False


def _without(plugin: Plugin, measures: Collection[str]) -> dict[str, list[str]]:
    """The lines of each of a plug-in's modules, less the definitions and imports that only the `measures` need."""
    sources = dict(plugin["sources"])
    if plugin["module"] not in sources:
        return {}
    lines, statements = sources[plugin["module"]].splitlines(), ast.parse(sources[plugin["module"]]).body

    def needed_by(roots: list[ast.stmt]) -> list[ast.stmt]:
        for statement in roots:  # the list grows as it is read
            read = {name for node in ast.walk(statement) for name in _mentioned(node)}
            roots += [other for other in statements if _defined(other) & read and other not in roots]
        return roots

    of_measures = needed_by([s for s in statements if _defined(s) & set(measures)])
    kept = needed_by([s for s in statements if s not in of_measures or plugin["name"] in _defined(s)])
    for statement in (s for s in of_measures if s not in kept):
        first = min(node.lineno for node in (statement, *getattr(statement, "decorator_list", ())))
        lines[first - 1 : statement.end_lineno] = [""] * len(lines[first - 1 : statement.end_lineno])
    sources[plugin["module"]] = "\n".join(lines)
    # A module beside the file counts if what is left of the file imports it, directly or not.
    reached = [plugin["module"]]
    for module in reached:
        reached += [name for name in imported(ast.parse(sources[module])) if name in sources and name not in reached]
    return {module: [line for line in sources[module].splitlines() if line.strip()] for module in reached}


def _mentioned(node: ast.AST) -> list[str]:
    """A name may also stand in text, such as a formula or a query."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return re.findall(r"\w+", node.value)
    return [node.id] if isinstance(node, ast.Name) else []


def _defined(statement: ast.stmt) -> set[str]:
    match statement:
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            return {name}
        case ast.Import(names=names) | ast.ImportFrom(names=names):
            return {(alias.asname or alias.name).partition(".")[0] for alias in names}
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
            return {name}
    return set()
