"""A digest of a notebook's function with all that it uses: helpers, constants, defaults and enclosed values."""

import functools
import hashlib
import inspect
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd


def uses(function: Any) -> str:
    """It follows the user's own code, wherever that was defined. An installed library counts by its name alone."""
    return hashlib.sha256("\n".join(_described(function, (), {})).encode()).hexdigest()[:16]


def _described(item: Any, names: tuple[str, ...], seen: dict[int, Any]) -> Iterator[str]:
    """`names` are those that the code which reads `item` mentions, and so the attributes that it may take of it."""
    if isinstance(item, str | bytes | int | float | complex | None | range | np.generic):
        yield repr(item)
        return
    if id(item) in seen and not isinstance(item, types.ModuleType | tuple | frozenset):
        return
    repeated, seen[id(item)] = id(item) in seen, item  # holding the item keeps its id from being used again
    parts: list[Any] = []
    if isinstance(item, types.ModuleType | types.FunctionType | type) and _is_installed(item):
        yield getattr(item, "__qualname__", item.__name__)
    elif isinstance(item, types.ModuleType):
        found = [vars(item)[name] for name in names if name in vars(item)]
        parts = [part for part in found if not (repeated and isinstance(part, types.ModuleType))]
    elif isinstance(item, types.FunctionType):
        names = _names_in(item.__code__)
        parts = [item.__code__, item.__defaults__, item.__kwdefaults__, *map(_contents, item.__closure__ or ())]
        parts += [item.__globals__[name] for name in names if name in item.__globals__]
        parts += list(vars(item).values())
    elif isinstance(item, types.CodeType):
        parts = [item.co_code, item.co_names, item.co_consts]
    elif isinstance(item, type):
        own = {name: part for name, part in vars(item).items() if not name.startswith("__") or inspect.isfunction(part)}
        parts = [item.__bases__, {name: part for name, part in own.items() if not name.startswith("_abc")}]
    elif isinstance(item, functools.partial):
        parts = [item.func, item.args, item.keywords]
    elif isinstance(item, dict):
        parts = [part for pair in item.items() for part in pair]
    elif isinstance(item, list | tuple | set | frozenset):
        parts = list(item) if isinstance(item, list | tuple) else sorted(item, key=repr)
    elif isinstance(item, np.ndarray | pd.Series | pd.DataFrame):
        values = np.asarray(item)
        content = repr(values.tolist()).encode() if values.dtype == object else values.tobytes()
        yield f"{values.shape} {list(getattr(item, 'columns', []))} {hashlib.sha256(content).hexdigest()}"
    else:  # a decorated function, a method, or an object with attributes of its own
        inner = ("__wrapped__", "__func__", "__self__", "fget", "py_func", "pyfunc")
        parts = [type(item), getattr(item, "__name__", None), *(getattr(item, name, None) for name in inner)]
        parts.append(
            None
            if _is_installed(type(item)) and type(item) is not types.SimpleNamespace
            else getattr(item, "__dict__", None)
        )
    for part in parts:
        yield from _described(part, names, seen)


def _names_in(code: types.CodeType) -> tuple[str, ...]:
    inner = (name for constant in code.co_consts if inspect.iscode(constant) for name in _names_in(constant))
    return tuple(dict.fromkeys([*code.co_names, *inner]))


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _is_installed(item: Any) -> bool:
    name = item.__name__ if isinstance(item, types.ModuleType) else getattr(item, "__module__", None) or ""
    if name.partition(".")[0] in (*sys.stdlib_module_names, "geesim"):
        return True
    libraries = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("purelib"))
    return name != "__main__" and str(getattr(sys.modules.get(name), "__file__", "")).startswith(libraries)
