"""Measure one side in a process of its own, so that its memory and threads are its own too."""

import math
import multiprocessing
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from enum import StrEnum
from multiprocessing.connection import Connection
from typing import Any

from gridhedge.bench.machine import peak_memory_mb
from gridhedge.bench.workload import Answer, Side, Size, Trial
from gridhedge.kernels.base.tiers import AT_ONCE

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
)
WARM_UP_LIMIT = 300.0  # apart from the side's own limit, which a first compile could use up
LONGEST_WAIT = 3600.0  # `poll` overflows on a very long timeout


class Ending(StrEnum):
    FINISHED = "finished"
    STOPPED = "stopped"  # short of what was asked, with what it had by then
    KILLED = "killed"  # well past its time limit, with no answer
    UNAVAILABLE = "unavailable"
    FAILED = "failed"


@dataclass(frozen=True)
class Settings:
    size: Size
    threads: int
    repeats: int
    time_limit: float
    grace: float = 30.0  # seconds past the limit, for a side to stop and report its bounds


@dataclass(frozen=True)
class Measurement:
    """`seconds` and `answers` have one entry for each repeat that began and did not fail.

    The peak is that of the whole process, with its imports, preparation and warm-up.
    """

    side: str
    ending: Ending = Ending.FINISHED
    seconds: tuple[float, ...] = ()
    answers: tuple[Answer, ...] = ()
    warm_up_seconds: float | None = None
    peak_memory_mb: float | None = None
    reason: str | None = None

    @property
    def has_no_answer(self) -> bool:
        """Whether every repeat ran out of time without costs or a plan."""
        return bool(self.answers) and all(
            own.stopped and own.costs is None and own.bounds[1] == math.inf for own in self.answers
        )


def measure(side: Side, settings: Settings, progress: Callable[[str], None]) -> Measurement:
    """Warm the side up and time its repeats. Whatever goes wrong in it becomes its `ending`."""
    settings = replace(settings, repeats=min(settings.repeats, side.most_repeats or 2**31))
    # A fork would share this process's memory, and hangs after a threaded HiGHS run.
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(side, settings, sender))
    with receiver:
        with sender, _threads_inherited(settings.threads):
            child.start()
        try:
            progress("warming up")
            return _follow(Measurement(side.name), child, receiver, settings, progress)
        finally:
            child.kill()
            child.join()


@contextmanager
def _threads_inherited(threads: int) -> Iterator[None]:
    """BLAS reads these as it loads, which in the child is before any code of ours runs."""
    before = {name: os.environ.get(name) for name in THREAD_VARIABLES}
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def _follow(
    so_far: Measurement,
    child: Any,
    receiver: Connection,
    settings: Settings,
    progress: Callable[[str], None],
) -> Measurement:
    started: float | None = None
    while True:
        allowed = settings.time_limit + settings.grace
        if not receiver.poll(LONGEST_WAIT if started is None else min(allowed, LONGEST_WAIT)):
            if started is None or (elapsed := time.perf_counter() - started) < allowed:
                continue
            return replace(
                _with_repeat(so_far, elapsed, Answer(stopped=True), peak_memory_mb(child.pid)),
                ending=Ending.KILLED,
                reason=f"gave no answer within {settings.grace:g} s after its time limit",
            )
        try:
            message = receiver.recv()
        except EOFError:
            child.join(settings.grace)
            reason = f"its process ended with exit code {child.exitcode}"
            return replace(so_far, ending=Ending.FAILED, reason=reason)
        match message:
            case ("warm", seconds):
                so_far = replace(so_far, warm_up_seconds=seconds)
            case ("timing", running):
                started = time.perf_counter() if running else None
            case ("repeat", seconds, answer, peak):
                so_far = _with_repeat(so_far, seconds, answer, peak)
                progress(f"repeat {len(so_far.seconds)} of {settings.repeats}: {seconds:.3g} s")
            case ("error", ending, reason):
                return replace(so_far, ending=ending, reason=reason)
            case ("done",):
                return so_far


def _with_repeat(
    so_far: Measurement, seconds: float, answer: Answer, peak: float | None
) -> Measurement:
    return replace(
        so_far,
        ending=Ending.STOPPED if answer.stopped else so_far.ending,
        seconds=(*so_far.seconds, seconds),
        answers=(*so_far.answers, answer),
        peak_memory_mb=peak,
    )


def _serve(side: Side, settings: Settings, sender: Connection) -> None:
    os.dup2(2, 1)  # a solver's banner must not land in the JSON
    os.environ[AT_ONCE] = "1"  # or the warm-up would leave the compile to a timed run
    try:
        start = time.perf_counter()
        side.run(Trial(Size.WARM_UP, 0, settings.threads, WARM_UP_LIMIT, nullcontext))
        sender.send(("warm", time.perf_counter() - start))
        for number in range(settings.repeats):
            sender.send(("repeat", *_repeat(side, settings, number, sender), peak_memory_mb()))
        sender.send(("done",))
    except ModuleNotFoundError as error:
        sender.send(("error", Ending.UNAVAILABLE, str(error)))
    except Exception as error:
        sender.send(("error", Ending.FAILED, f"{type(error).__name__}: {error}"))
    except KeyboardInterrupt:
        pass  # the parent has it too, and reports it


def _repeat(
    side: Side, settings: Settings, number: int, sender: Connection
) -> tuple[float, Answer]:
    spans: list[float] = []

    @contextmanager
    def timed() -> Iterator[None]:
        sender.send(("timing", True))
        start = time.perf_counter()
        try:
            yield
        finally:
            spans.append(time.perf_counter() - start)
            sender.send(("timing", False))

    answer = side.run(
        Trial(settings.size, number, settings.threads, settings.time_limit, timed, spans.append)
    )
    if len(spans) != 1:
        raise RuntimeError(f"a side must enter trial.timed() once, not {len(spans)} times")
    return spans[0], answer
