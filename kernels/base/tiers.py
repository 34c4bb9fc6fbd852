"""Compile a kernel only once that is likely to save time, and keep compiling off the clock.

The simplex kernels take half a minute to compile. Until they are in Numba's cache, HiGHS does their
work, and the simple kernels around it run in the interpreter. That ends once it has cost `PATIENCE`
seconds, or is about to. With the variable GRIDHEDGE_COMPILE set to 1, kernels compile at once.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numpy as np
from numba.core import event
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

AT_ONCE = "GRIDHEDGE_COMPILE"
PATIENCE = 6.0  # seconds of work without the simplex kernels
SMALL = 5000  # numbers in the arguments of a kernel that is interpreted
OWN_PATIENCE = 1.0  # seconds in the interpreter, for each kernel


class _Account(event.Listener):  # type: ignore[misc]
    """The time of this process without kernels, and in compiling them. Numba compiles in turn."""

    def __init__(self) -> None:
        self.lost, self._depth = 0.0, 0
        self._paused: tuple[float, float | None] = 0.0, None  # the total, and since when
        self.on_compile: list[Callable[[], None]] = []

    def on_start(self, started: Any) -> None:
        if _is_ours(started):
            self._depth += 1
            if self._depth == 1:
                self._paused = self._paused[0], time.perf_counter()
            if self.on_compile:
                self.on_compile.pop()()

    def on_end(self, ended: Any) -> None:
        if _is_ours(ended):
            self._depth -= 1
            if self._depth == 0:
                self._paused = time.perf_counter() - self.now(), None

    def now(self) -> float:
        total, since = self._paused
        return (time.perf_counter() if since is None else since) - total


def _is_ours(own: Any) -> bool:
    return str(own.data["dispatcher"].py_func.__module__).startswith("gridhedge.")


_account = _Account()
event.register("numba:compile", _account)
now = _account.now  # in seconds, on a clock that stands still while a kernel is compiled


@contextmanager
def on_compile(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` the first time that a kernel has to be compiled and is not in the cache."""
    _account.on_compile = [notify]
    try:
        yield
    finally:
        _account.on_compile = []


def is_worth_compiling(kernel: Any, expected: float = 0.0) -> bool:
    """Whether to call a kernel, if doing without it would now take `expected` seconds."""
    return _is_due(kernel) or _account.lost + expected > PATIENCE


@contextmanager
def without_kernels() -> Iterator[None]:
    """Count the time inside as lost for want of a kernel."""
    start = now()
    try:
        yield
    finally:
        _account.lost += now() - start


def _is_due(kernel: Any) -> bool:
    if not is_jitted(kernel) or kernel.overloads or os.environ.get(AT_ONCE) == "1":
        return True
    return _is_cached(kernel)


@cache
def _is_cached(kernel: Any) -> bool:
    folder = kernel.stats.cache_path
    return bool(folder) and any(Path(folder).glob(f"*.{kernel.py_func.__qualname__}-*.nbi"))


def tiered(kernel: Function) -> Function:
    """Interpret a kernel on small arguments, until that has taken as long as compiling would.

    Its time must be about linear in the size of its arguments, and no integer in it may wrap.
    """
    own: Any = kernel
    if not hasattr(own, "_compile_for_args"):  # which Numba calls when it has no code for a call
        return kernel
    compiled, spent = own._compile_for_args, 0.0

    def interpreted(*arguments: Any) -> Any:
        nonlocal spent
        start = now()
        with np.errstate(all="ignore"):
            answer = _as_python(own)(*arguments)
        spent += now() - start
        return answer

    def choose(*arguments: Any) -> Any:
        is_due = _is_due(own) or spent > OWN_PATIENCE or _size(arguments) > SMALL
        return compiled(*arguments) if is_due else interpreted

    own._compile_for_args = choose
    return kernel


def _size(value: Any) -> int:
    return sum(map(_size, value)) if isinstance(value, tuple) else int(np.size(value))


@cache
def _as_python(kernel: Any) -> Callable[..., Any]:
    """The kernel's own function, calling the functions of other kernels in their place."""
    function = kernel.py_func
    names = function.__globals__
    called = {
        name: names[name] for name in function.__code__.co_names if is_jitted(names.get(name))
    }
    twins = {name: _as_python(own) for name, own in called.items()}
    return FunctionType(function.__code__, names | twins, function.__name__)
