"""Run a workload's sides one after another, and compare each peer with ours."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import median
from typing import Literal

from gridhedge.bench.process import Ending, Measurement, Settings, measure
from gridhedge.bench.workload import Case, Size, Workload

BROKEN = (Ending.UNAVAILABLE, Ending.FAILED)


@dataclass(frozen=True)
class Comparison:
    """`ratio` is the peer's median time over ours. `agree` is None with nothing to check."""

    agree: bool | None = None
    ratio: float | None = None
    relation: Literal["measured", "at least", "at most"] | None = None


@dataclass(frozen=True)
class Outcome:
    """One case as measured. Our side is first, and each later one has a comparison."""

    workload: Workload
    case: Case
    settings: Settings
    measurements: tuple[Measurement, ...]

    @property
    def comparisons(self) -> list[Comparison]:
        ours, *peers = self.measurements
        return [compare(self.case, ours, peer) for peer in peers]

    @property
    def ok(self) -> bool:
        """Whether our side answered, and no peer contradicts it."""
        answered = self.measurements[0].ending in (Ending.FINISHED, Ending.STOPPED)
        return answered and all(each.agree is not False for each in self.comparisons)


def run_workload(
    workload: Workload,
    *,
    quick: bool = False,
    threads: int = 1,
    repeats: int | None = None,
    time_limit: float | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Iterator[Outcome]:
    """Measure each case: by default within its own limit, and only once if `quick`."""
    if time_limit is None:
        time_limit = workload.quick_time_limit if quick else workload.time_limit
    size = Size.QUICK if quick else Size.FULL
    settings = Settings(size, threads, repeats or (1 if quick else workload.repeats), time_limit)
    for case in (quick and workload.quick_cases) or workload.cases:
        measurements = tuple(
            measure(side, settings, _headed(progress, workload.name, case.name, side.name))
            for side in case.sides
        )
        yield Outcome(workload, case, settings, measurements)


def compare(case: Case, ours: Measurement, peer: Measurement) -> Comparison:
    """Check every repeat that both ran, and give a ratio unless the answers rule one out."""
    if ours.ending in BROKEN or peer.ending in BROKEN:
        return Comparison()
    verdicts = [case.rule(*pair) for pair in zip(ours.answers, peer.answers, strict=False)]
    if False in verdicts:
        return Comparison(agree=False)
    agree = True if True in verdicts else None
    if peer.has_no_answer:
        return Comparison(agree)
    ratio = median(peer.seconds) / median(ours.seconds)
    if ours.ending == Ending.FINISHED:
        return Comparison(agree, ratio, "measured" if peer.ending == ours.ending else "at least")
    if peer.ending == Ending.FINISHED:
        return Comparison(agree, ratio, "at most")
    return Comparison(agree)  # two times that were both cut short bound nothing


def _headed(progress: Callable[[str], None], *names: str) -> Callable[[str], None]:
    return lambda text: progress(f"{', '.join(filter(None, names))}: {text}")
