"""Spread batches of recourse problems over the workers of an executor.

A worker that lacks a problem's matrices says so, and is sent them once. It then keeps them, with
its bases, for the next batch.
"""

import threading
import uuid
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, wait
from typing import Any

from gridhedge.formulations.clock import Clock
from gridhedge.kernels.jit import thread_count

MOST_KEPT = 32  # problems on one worker, of which the least recently used goes first
POLL = 0.05  # seconds between looks at the clock

_kept = threading.local()


class Workers:
    """`executor` is a `concurrent.futures.Executor` or a Dask client."""

    def __init__(self, executor: Any) -> None:
        if hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):
            self.count = max(sum(executor.nthreads().values()), 1)
            self.executor: Executor = executor.get_executor(pure=False)
        elif isinstance(executor, Executor):
            self.executor, self.count = (
                executor,
                getattr(executor, "_max_workers", thread_count(None)),
            )
        else:
            raise ValueError(
                "executor must be a concurrent.futures.Executor, a Dask client or None,"
                f" not {type(executor).__name__}"
            )
        self.is_broken = False

    def call(
        self, name: str, make: Callable[[], Any], method: str, calls: Sequence[Any], clock: Clock
    ) -> list[Any] | None:
        """Call a method of each worker's own `make()`, once for each pair of args and keywords.

        None if the executor has broken down.
        """
        answers, waiting = [None] * len(calls), {}
        try:
            waiting = {
                self.executor.submit(_call, name, None, method, *own): k
                for k, own in enumerate(calls)
            }
            while waiting:
                clock.check()
                for future in wait(waiting, POLL, FIRST_COMPLETED).done:
                    k = waiting.pop(future)
                    if (answer := future.result()) is None:
                        waiting[self.executor.submit(_call, name, make, method, *calls[k])] = k
                    answers[k] = answer
        except BrokenExecutor as error:
            self.is_broken = True
            warnings.warn(
                f"the executor broke down ({error}), so the work goes on here", stacklevel=2
            )
            return None
        finally:
            for future in waiting:
                future.cancel()
        return answers


def new_name() -> str:
    return uuid.uuid4().hex


def _call(name: str, make: Callable[[], Any] | None, method: str, args: Any, keywords: Any) -> Any:
    kept = vars(_kept)
    if (own := kept.pop(name, None) or (make and make())) is None:
        return None
    kept[name] = own
    if len(kept) > MOST_KEPT:
        del kept[next(iter(kept))]
    return getattr(own, method)(*args, **keywords)
