"""Compiled kernels, for loops over matrices so small that array code would spend its time on overhead."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and infinity keep their meaning: they are how a failing replicate is noticed.
_OPTIONS = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Function:
    """Compile `function` with numba at its first call, and keep the machine code on disk.

    Arrays are passed contiguous and writable, so that each kernel is compiled once. A kernel reads an axis that may
    be shared as `x[r % len(x)]`.
    """

    @functools.cache
    def machine_code() -> Callable[..., Any]:
        import numba

        try:
            return numba.njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:  # no folder for the cache is writable
            return numba.njit(**_OPTIONS)(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        plain = [np.array(a, order="C") if isinstance(a, np.ndarray) and not a.flags.carray else a for a in arguments]
        return machine_code()(*plain)

    return cast(Function, call)
