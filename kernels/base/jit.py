"""How every kernel is compiled, and how its work is spread over cores.

Kernels release the GIL and run on ordinary threads. Numba's own thread pool is never started, so a
host program's thread settings stay as they were and several solves can run at once.
"""

import os
import re
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from numbers import Integral
from pkgutil import iter_modules
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Answer = TypeVar("Answer")

CALLS = {"gridhedge.kernels.recourse": "gridhedge.kernels.lp"}  # kernels of another package
DECORATED = re.compile(rb"^@(kernel|lean|inner|intrinsic)", re.MULTILINE)


@cache
def _source_checksum(package: str) -> int:
    """Return a checksum of the package's kernels. It goes into every compiled name.

    Numba invalidates a cached function only when its own file changes, although the cache holds
    the code of its callees. The files are read through their loader, since they may be in a zip.
    """
    checksum = _source_checksum(CALLS[package]) if package in CALLS else 0
    for module in iter_modules(import_module(package).__path__, f"{package}."):
        spec: Any = find_spec(module.name)
        with suppress(AttributeError, OSError):  # a frozen program has no files, and no cache
            source = spec.loader.get_data(spec.origin)
            checksum = zlib.crc32(source, checksum) if DECORATED.search(source) else checksum
    return checksum


def _compile(function: Function, **options: bool) -> Function:
    function.__qualname__ += f"_{_source_checksum(function.__module__.rpartition('.')[0]):08x}"
    settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        return cast(Function, numba.njit(cache=True, **settings)(function))
    except (RuntimeError, OSError):  # no folder to cache in is writable: compile in every process
        return cast(Function, numba.njit(**settings)(function))


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def lean(function: Function) -> Function:
    """Compile a function that allocates nothing.

    It does no reference counting, which would cost more than a pivot on a small LP.
    """
    return _compile(function, _nrt=False)


def inner(function: Function) -> Function:
    """Compile a lean function that only kernels call. It compiles faster, having no wrapper."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def thread_count(threads: int | None) -> int:
    """Return `threads`, or the number of cores this process may use if it is None."""
    if threads is None:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if isinstance(threads, bool) or not isinstance(threads, Integral) or threads < 1:
        raise ValueError(f"threads must be a positive integer or None, not {threads!r}")
    return int(threads)


def run_each(task: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """Call `task` on every item, each on a thread of its own, and return the answers in order."""
    if len(items) <= 1:
        return [task(item) for item in items]
    with ThreadPoolExecutor(len(items) - 1) as pool:
        others = [pool.submit(task, item) for item in items[1:]]
        return [task(items[0]), *(other.result() for other in others)]


def each_of(items: Sequence[Item], task: Callable[[Item], Answer], threads: int) -> list[Answer]:
    """Like `run_each`, on a few threads that each take the next item when they are free."""
    waiting, answers = deque(enumerate(items)), {}

    def work(_: int) -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                answers[index] = task(item)
        finally:
            waiting.clear()  # after an error, the others stop too

    run_each(work, range(min(threads, len(items))))
    return [answers[index] for index in range(len(items))]
