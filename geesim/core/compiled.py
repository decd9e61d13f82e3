"""Compiled kernels, for loops over matrices so small that array code would spend its time on overhead."""

import functools
import hashlib
import inspect
import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and infinity keep their meaning: they are how a failing replicate is noticed.
_OPTIONS = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Function:
    """Compile `function` with numba at its first call, and keep the machine code on disk.

    A kernel may write to any array that it is given, and may call other kernels. It reads an axis that may be shared
    as `x[r % len(x)]`.
    """
    return cast(Function, Kernel(cast(types.FunctionType, function)))


class Kernel:
    """Arrays are passed contiguous and writable, as copies if need be, so that each kernel is compiled only once."""

    def __init__(self, function: types.FunctionType) -> None:
        functools.update_wrapper(self, function)
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        plain = [np.array(a, order="C") if isinstance(a, np.ndarray) and not a.flags.carray else a for a in arguments]
        result = self.machine_code(*plain)
        copies = [(given, copy) for given, copy in zip(arguments, plain, strict=True) if copy is not given]
        for given, copy in [pair for pair in copies if not _identical(*pair)]:
            if not given.flags.writeable:
                raise ValueError(f"the kernel {self.function.__name__} wrote to an array that is read-only")
            given[...] = copy
        return result

    @functools.cached_property
    def machine_code(self) -> Callable[..., Any]:
        import numba

        try:
            return numba.njit(cache=True, **_OPTIONS)(self._linked())
        except RuntimeError:  # no folder for the cache is writable
            return numba.njit(**_OPTIONS)(self._linked())

    @functools.cached_property
    def _callees(self) -> dict[str, "Kernel"]:
        """The kernels that this one calls by name."""
        seen = inspect.getclosurevars(self.function)
        return {name: item for name, item in {**seen.globals, **seen.nonlocals}.items() if isinstance(item, Kernel)}

    @property
    def _code(self) -> str:
        own = self.function.__code__
        return repr([own.co_code, own.co_consts, own.co_names, *(callee._code for callee in self._callees.values())])

    def _linked(self) -> types.FunctionType:
        """The function with the machine code of its callees in their place, which is what numba can call."""
        function, compiled = self.function, {name: callee.machine_code for name, callee in self._callees.items()}
        if not compiled:
            return function
        cells = tuple(
            types.CellType(compiled[name]) if name in compiled else cell
            for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        )
        linked = types.FunctionType(function.__code__, function.__globals__ | compiled, closure=cells)
        # numba watches only the caller's own file, so a change to a callee must change the name in the cache.
        linked.__qualname__ = f"{function.__qualname__}_{hashlib.sha256(self._code.encode()).hexdigest()[:8]}"
        return linked


def _identical(a: np.ndarray, b: np.ndarray) -> bool:
    """Equal bit for bit, so that NaN equals NaN."""
    bits = f"u{a.itemsize}" if a.dtype.kind == "f" else a.dtype
    return bool((a.view(bits) == b.view(bits)).all())
