"""Compiles a kernel's callees only as far as linking needs.

numba would optimise each callee and make machine code for it, and then do both again within every caller. That is over
a quarter of a first run's wait. This leans on numba's internals, so `compiled` does without it if it raises.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import codegen, compiler


class _ToLink(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, arguments: Any, result: Any, flags: Any, own: Any) -> None:
        flags = flags.copy()
        flags.no_compile = True
        super().__init__(typing, target, _ToLink(target.codegen(), "callee"), arguments, result, flags, own)


def callee(function: Callable[..., Any], **options: Any) -> Any:
    """As `numba.njit`, for a function that only compiled code calls."""
    dispatcher = numba.njit(pipeline_class=_Compiler, **options)(function)

    def add_overload(compiled: Any) -> None:
        # numba knows an overload by its entry point, which must be a built-in function of its own.
        name = object().__sizeof__
        dispatcher.targetctx.insert_user_function(name, compiled.fndesc, [compiled.library])
        type(dispatcher).add_overload(dispatcher, compiled._replace(entry_point=name))

    dispatcher.add_overload = add_overload
    return dispatcher
