"""Compiled kernels, for loops over matrices so small that array code would spend its time on overhead."""

import contextlib
import functools
import hashlib
import importlib
import inspect
import os
import tempfile
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
Written = TypeVar("Written")

# Marks the arguments that a kernel writes to. It is compiled with the others read-only.
Out = Annotated[Written, "out"]

# Sums may be reordered, but NaN and infinity keep their meaning: they are how a failing replicate is noticed.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}
_VECTORS = Path(__file__).with_name("lanes") / "vectors.py"

# The last of these is told True when a compilation begins, and False when it has ended.
listeners: list[Callable[[bool], None]] = []
# The kernels that this process has had to compile, since a reader last cleared the list.
made: list[str] = []


def kernel(function: Function) -> Function:
    """Compile `function` with numba at its first call, and keep the machine code on disk.

    A kernel may call other kernels. It reads an axis that may be shared as `x[r % len(x)]`.
    """
    return cast(Function, Kernel(cast(types.FunctionType, function)))


def bare_kernel(function: Function) -> Function:
    """A kernel that makes no array and returns none. With no references to count, it compiles and runs faster."""
    return cast(Function, Kernel(cast(types.FunctionType, function), bare=True))


def using(general: Function, **callees: Callable[..., Any]) -> Function:
    """The kernel `general`, calling these kernels in place of those of the same names."""
    own = cast(Kernel, general)
    return cast(Function, Kernel(own.function, bare=own.bare, callees=cast(Mapping[str, Kernel], callees)))


class Kernel:
    """Arrays are passed contiguous, as copies if need be, so that each kernel is compiled only once.

    An argument may also be a named tuple of contiguous arrays and numbers.
    """

    def __init__(
        self, function: types.FunctionType, *, bare: bool = False, callees: Mapping[str, "Kernel"] | None = None
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.bare, self._chosen = function, bare, callees or {}
        hints = (function.__annotations__.get(name) for name in inspect.signature(function).parameters)
        self._written = [getattr(hint, "__metadata__", None) == ("out",) for hint in hints]
        self._by_kinds: dict[tuple[Any, ...], Callable[..., Any]] = {}
        self._callees: dict[bool, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        plain, copied = list(arguments), []
        for i, given in enumerate(arguments):
            if type(given) is np.ndarray:
                flags = given.flags
                if self._written[i] and not flags.writeable:
                    raise ValueError(f"the kernel {self.function.__name__} would write to an array that is read-only")
                if not (flags.c_contiguous and flags.aligned):
                    plain[i] = np.array(given, order="C")
                    copied += [i] * self._written[i]
        if (kinds := tuple(map(_kind, plain))) not in self._by_kinds:
            self._by_kinds[kinds] = self._compiled(plain)
        result = self._by_kinds[kinds](*plain)
        for i in copied:
            arguments[i][...] = plain[i]
        return result

    def _compiled(self, arguments: list[Any]) -> Callable[..., Any]:
        """Machine code for these types. Whatever is wrong with the cache costs a compilation, and no more."""
        import numba

        signature = tuple(map(_numba_type, arguments, self._written))
        # numba numbers the entries of one name without a lock, so two writers can swap their code. Each kind of
        # processor and each signature therefore has a name of its own. A change to a callee changes it too.
        identity = hashlib.sha256(repr([_machine(), signature, self._code]).encode()).hexdigest()[:12]
        with _in_turn(identity), _announced(identity), _tuned(self.bare):
            for quickly in (True, False):
                with contextlib.suppress(Exception):  # a fault of the kernel's own is raised below
                    function = self._linked(quickly)
                    function.__qualname__ = f"{self.function.__qualname__}_{identity}"
                    return _through_cache(numba.njit(cache=True, **self._options)(function), signature)
            return cast(Callable[..., Any], numba.njit(**self._options)(self._linked(False)).compile(signature))

    @property
    def _options(self) -> dict[str, Any]:
        return _OPTIONS | {"_nrt": not self.bare}

    def _as_callee(self, quickly: bool) -> Callable[..., Any]:
        """As another kernel calls it. Its machine code is cached within that caller's."""
        import numba

        if quickly not in self._callees:
            compiler = importlib.import_module("geesim.core.linking").callee if quickly else numba.njit
            options = self._options | {"no_cpython_wrapper": True, "forceinline": self.bare}
            self._callees[quickly] = compiler(self._linked(quickly), **options)
        return self._callees[quickly]

    @functools.cached_property
    def _globals(self) -> dict[str, Any]:
        own = self.function.__globals__
        return {name: own[name] for name in self.function.__code__.co_names if name in own} | dict(self._chosen)

    @functools.cached_property
    def _code(self) -> str:
        own = self.function.__code__
        constants = [constant for constant in own.co_consts if not inspect.iscode(constant)]
        read = [_described(item) for item in self._globals.values()]
        return hashlib.sha256(repr([own.co_code, constants, own.co_names, self.bare, read]).encode()).hexdigest()

    def _linked(self, quickly: bool) -> types.FunctionType:
        """A copy of the function, with its callees in the form that numba can call."""
        importlib.import_module("geesim.core.lanes.vectors")
        callees = {name: item._as_callee(quickly) for name, item in self._globals.items() if isinstance(item, Kernel)}
        return types.FunctionType(self.function.__code__, self.function.__globals__ | callees)


def _through_cache(cached: Any, signature: tuple[Any, ...]) -> Callable[..., Any]:
    try:
        return cast(Callable[..., Any], cached.compile(signature))
    except Exception:
        if not cached.signatures:  # it was the loading that failed, and not the saving
            cached.recompile()  # this empties the index
        return cast(Callable[..., Any], cached.compile(signature))


def _described(item: Any) -> Any:
    """What compiled code keeps of a global."""
    if isinstance(item, Kernel):
        return item._code
    if isinstance(item, np.ndarray):
        return item.tolist()
    return (
        item
        if isinstance(item, int | float)
        else [repr(member) for member in item]
        if hasattr(item, "__members__")
        else None
    )


def _kind(value: Any) -> Any:
    if type(value) is np.ndarray:
        return value.dtype.num, value.ndim
    if isinstance(value, tuple):
        assert all(item.flags.c_contiguous for item in value if type(item) is np.ndarray)
        return type(value), tuple(map(_kind, value))
    return type(value)


def _numba_type(value: Any, written: bool) -> Any:
    import numba

    if isinstance(value, np.ndarray):
        return numba.types.Array(numba.from_dtype(value.dtype), value.ndim, "C", readonly=not written)
    if isinstance(value, tuple):
        return numba.types.BaseTuple.from_types([_numba_type(item, written) for item in value], type(value))
    return numba.typeof(value)


@contextlib.contextmanager
def _in_turn(identity: str) -> Iterator[None]:
    """One process of this user and machine compiles a kernel, while the others wait to load it; but not on Windows."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            path = Path(tempfile.gettempdir(), f"geesim-{os.getuid()}-{identity}.lock")
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            stack.callback(path.unlink, missing_ok=True)
        yield


@contextlib.contextmanager
def _announced(identity: str) -> Iterator[None]:
    """Tell the `listeners` if numba compiles, as it does not when it finds the code in its cache."""
    from numba.core import event

    class Teller(event.Listener):
        began = False

        def on_start(self, _: Any) -> None:
            if not self.began:
                self.began = True
                announce(True)

        def on_end(self, _: Any) -> None:
            pass

    try:
        with event.install_listener("numba:compile", teller := Teller()):
            yield
    finally:
        if teller.began:
            made.append(identity)
            announce(False)


def announce(busy: bool) -> None:
    for listener in listeners[-1:]:
        listener(busy)


@contextlib.contextmanager
def _tuned(bare: bool) -> Iterator[None]:
    """A bare kernel has its vectors spelt out, and its other loops are short.

    Vectorising those only slows it down, and the higher levels of optimisation only take longer.
    """
    from numba import config
    from numba.core.registry import cpu_target

    _ = cpu_target.target_context  # an older numba reads the setting once, as it makes this
    before = config.LOOP_VECTORIZE, config.OPT
    if bare:
        config.LOOP_VECTORIZE, config.OPT = False, type(config.OPT)(min(config.OPT, 1))
    try:
        yield
    finally:
        config.LOOP_VECTORIZE, config.OPT = before


@functools.cache
def _machine() -> list[str]:
    """The processor, and how lanes are compiled for it."""
    import numba
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    chosen = (getattr(numba.config, name) for name in ("CPU_NAME", "CPU_FEATURES"))
    return [binding.get_host_cpu_name(), features, *map(str, chosen), _VECTORS.read_text(encoding="utf-8")]
