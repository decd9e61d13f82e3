"""Users' own functions, carried as source so that a worker needs no access to their files."""

import ast
import base64
import functools
import hashlib
import importlib
import importlib.util
import inspect
import io
import json
import linecache
import pickle
import re
import sys
import tokenize
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from geesim.core.errors import InputError, unknown
from geesim.experiments.study.live_functions import uses
from geesim.experiments.study.r_session import RFunction
from geesim.results.manifest import Manifest

# {"name": the function's, "module": its module's, "sources": {module: text}, and for a live function, "pickle", "uses"}
Plugin = dict[str, Any]


def is_in_r(reference: str) -> bool:
    return reference.rpartition(":")[0].lower().endswith(".r")


def read(reference: str, folder: Path) -> Plugin:
    """The plug-in "file.py:name" or "module:name". Modules beside the file that it imports come with it."""
    place, _, name = reference.rpartition(":")
    if is_in_r(reference) and name:
        if not (folder / place).is_file():
            raise InputError(f"there is no file {folder / place}; paths are relative to the study file.")
        return {"name": name, "module": Path(place).name, "sources": _r_sources(folder / place), "language": "r"}
    if not place or not name.isidentifier():
        raise InputError(f"'{reference}' should be a file and a function, as in 'mine.py:fit'.")
    path = folder / (place if place.endswith(".py") else f"{place}.py")
    if path.is_file():
        sources: dict[str, str] = {}
        _collect(path, sources)
        return {"name": name, "module": path.stem, "sources": sources}
    try:
        spec = None if place.endswith(".py") else importlib.util.find_spec(place)
    except (ImportError, ValueError):
        spec = None
    if spec is None:
        raise InputError(f"there is no file {path}, and no module '{place}'; paths are relative to the study file.")
    is_source = spec.origin is not None and spec.origin.endswith(".py") and spec.submodule_search_locations is None
    return {"name": name, "module": place, "sources": {place: _text(Path(spec.origin or ""))} if is_source else {}}


def capture(function: Callable[..., Any]) -> tuple[str, Plugin]:
    """A function of a script or a notebook. Its own source and a digest of all that it uses identify it."""
    import cloudpickle

    name = getattr(function, "__name__", type(function).__name__)
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        code = getattr(function, "__code__", None)
        source = (
            repr((code.co_code, code.co_names, [c for c in code.co_consts if not inspect.iscode(c)])) if code else name
        )
    pickled = base64.b64encode(cloudpickle.dumps(function)).decode()
    plugin = {"name": name, "module": "<python>", "sources": {"<python>": source}}
    return f"<python>:{name}", plugin | {"pickle": pickled, "uses": uses(function)}


def load(plugin: Plugin) -> Callable[..., Any]:
    return _load(json.dumps(plugin))


def custom_measures(manifest: Manifest) -> dict[str, Callable[..., Any]]:
    """The functions that a run's `[summary]` names."""
    references = {reference for scenario in manifest.scenarios for reference in scenario.summary.measures.values()}
    return {reference: load(manifest.plugins[reference]) for reference in references}


@functools.lru_cache(maxsize=32)
def _load(text: str) -> Callable[..., Any]:
    plugin = json.loads(text)
    if plugin.get("language") == "r":
        (function_in_r := RFunction(plugin["name"], plugin["module"], plugin["sources"])).check()
        return function_in_r
    try:
        if "pickle" in plugin:
            return _Unpickler(io.BytesIO(base64.b64decode(plugin["pickle"]))).load()
        module = _execute(plugin["sources"]) if plugin["sources"] else importlib.import_module(plugin["module"])
    except Exception as error:
        raise InputError(f"loading the plug-in '{plugin['module']}' raised {type(error).__name__}: {error}") from error
    if not callable(function := getattr(module, plugin["name"], None)):
        defined = [name for name, item in vars(module).items() if inspect.isfunction(item)]
        raise unknown(f"function of '{plugin['module']}'", plugin["name"], defined)
    return function


class _Unpickler(pickle.Unpickler):
    """A stored function may use geesim's public names, whose modules differ between releases."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("geesim.") and name.partition(".")[0] in (package := sys.modules["geesim"]).__all__:
            return functools.reduce(getattr, name.split("."), package)
        return super().find_class(module, name)


def _execute(sources: dict[str, str]) -> types.ModuleType:
    """Run the modules in order. The last is the plug-in's own, and gets a name that can clash with nothing."""
    for i, (name, source) in enumerate(sources.items(), start=1):
        filename = f"<plug-in {name}>"
        alias = name if i < len(sources) else f"geesim_plugin_{hashlib.sha256(source.encode()).hexdigest()[:12]}"
        module = sys.modules[alias] = types.ModuleType(alias)
        module.__package__ = name.rpartition(".")[0]
        linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
        exec(compile(source, filename, "exec"), vars(module))
    return module


def _collect(path: Path, sources: dict[str, str], pending: tuple[Path, ...] = ()) -> None:
    source = _text(path)
    try:
        tree = ast.parse(source)
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}.") from None
    for name in imported(tree):
        sibling = path.parent / f"{name}.py"
        if sibling.is_file() and name not in sources and sibling not in (*pending, path):
            _collect(sibling, sources, (*pending, path))
    sources[path.stem] = source


def _r_sources(path: Path) -> dict[str, str]:
    """The file, and those in or below its folder that it names in source()."""
    names, sources = [path.name], {}
    for name in names:  # the list grows as it is read
        sources[name] = _text(path.parent / name)
        for other in re.findall(r"""\bsource\(\s*(?:file\s*=\s*)?["']([^"']+)["']""", sources[name]):
            within = not Path(other).is_absolute() and ".." not in Path(other).parts
            if within and other not in names and (path.parent / other).is_file():
                names.append(other)
    return sources


def imported(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module or ""


def _text(path: Path) -> str:
    try:
        with tokenize.open(path) as file:
            return file.read()
    except (OSError, SyntaxError, UnicodeDecodeError) as error:
        raise InputError(f"cannot read {path} ({error}); save it as UTF-8.") from None
