"""Compiled kernels, for loops over matrices so small that array code would spend its time on overhead."""

import contextlib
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
        self._by_types: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        plain = [np.array(a, order="C") if isinstance(a, np.ndarray) and not a.flags.carray else a for a in arguments]
        kinds = tuple((a.dtype, a.ndim) if isinstance(a, np.ndarray) else type(a) for a in plain)
        if kinds not in self._by_types:
            self._by_types[kinds] = self._compiled(plain)
        result = self._by_types[kinds](*plain)
        copies = [(given, copy) for given, copy in zip(arguments, plain, strict=True) if copy is not given]
        for given, copy in [pair for pair in copies if not _identical(*pair)]:
            if not given.flags.writeable:
                raise ValueError(f"the kernel {self.function.__name__} wrote to an array that is read-only")
            given[...] = copy
        return result

    def _compiled(self, arguments: list[Any]) -> Callable[..., Any]:
        """Machine code for these types. Whatever is wrong with the cache costs a compilation, and no more."""
        import numba

        signature, function = tuple(map(numba.typeof, arguments)), self._linked()
        # numba numbers the entries of one name without a lock, so two writers can swap their code. Each kind of
        # processor and each signature therefore has a name of its own. A change to a callee changes it too.
        identity = hashlib.sha256(repr([_processor(), signature, self._code]).encode()).hexdigest()[:12]
        function.__qualname__ = f"{self.function.__qualname__}_{identity}"
        with contextlib.suppress(Exception):  # a fault of the kernel's own is raised below
            cached = numba.njit(cache=True, **_OPTIONS)(function)
            try:
                cached.compile(signature)
            except Exception:
                if not cached.signatures:  # it was the loading that failed, and not the saving
                    cached.recompile()  # this empties the index
                    cached.compile(signature)
            return cached
        return numba.njit(**_OPTIONS)(function)

    @functools.cached_property
    def _inner(self) -> Callable[..., Any]:
        """As another kernel calls it. Its machine code is cached within that caller's."""
        import numba

        return numba.njit(**_OPTIONS)(self._linked())

    @functools.cached_property
    def _callees(self) -> dict[str, "Kernel"]:
        """The kernels that this one calls by name."""
        seen = inspect.getclosurevars(self.function)
        return {name: item for name, item in {**seen.globals, **seen.nonlocals}.items() if isinstance(item, Kernel)}

    @property
    def _code(self) -> str:
        own = self.function.__code__
        constants = [constant for constant in own.co_consts if not inspect.iscode(constant)]
        return repr([own.co_code, constants, own.co_names, *(callee._code for callee in self._callees.values())])

    def _linked(self) -> types.FunctionType:
        """A copy of the function, with its callees in the form that numba can call."""
        function, compiled = self.function, {name: callee._inner for name, callee in self._callees.items()}
        cells = tuple(
            types.CellType(compiled[name]) if name in compiled else cell
            for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        )
        return types.FunctionType(function.__code__, function.__globals__ | compiled, closure=cells)


@functools.cache
def _processor() -> list[str]:
    import numba
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    chosen = (getattr(numba.config, name) for name in ("CPU_NAME", "CPU_FEATURES"))
    return [binding.get_host_cpu_name(), features, *map(str, chosen)]


def _identical(a: np.ndarray, b: np.ndarray) -> bool:
    """Equal bit for bit, so that NaN equals NaN."""
    bits = f"u{a.itemsize}" if a.dtype.kind == "f" else a.dtype
    return bool((a.view(bits) == b.view(bits)).all())
