"""The outcomes as one JSON object. The table is drawn from the same object."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import cycle
from statistics import median
from typing import Any

import numpy as np

from gridhedge.bench.harness import Comparison, Outcome
from gridhedge.bench.machine import describe_machine
from gridhedge.bench.process import Measurement
from gridhedge.bench.workload import Case

FORMAT = 1


def report(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """Return plain values only, with None for whatever is infinite or unknown."""
    return {
        "format": FORMAT,
        "ok": all(outcome.ok for outcome in outcomes),
        "machine": describe_machine(),
        "results": [_plain(_result(outcome)) for outcome in outcomes],
    }


def _result(outcome: Outcome) -> dict[str, Any]:
    ours = outcome.measurements[0]
    pairs = zip(outcome.measurements, [None, *outcome.comparisons], strict=True)
    return {
        "workload": outcome.workload.name,
        "case": outcome.case.name or None,
        "size": outcome.settings.size,
        "threads": outcome.settings.threads,
        "time_limit_s": outcome.settings.time_limit,
        "ok": outcome.ok,
        "sides": [_side(outcome.case, ours, *pair) for pair in pairs],
    }


def _side(
    case: Case, ours: Measurement, measured: Measurement, comparison: Comparison | None
) -> dict[str, Any]:
    seconds = measured.seconds
    answers = [measured.answers[i] for i in np.argsort(seconds)]
    has_ratio = comparison is not None and comparison.ratio is not None
    # A side that ran once is set against every repeat of ours.
    ratios = [peer / own for peer, own in zip(cycle(seconds), ours.seconds) if has_ratio]
    unanswered = f"no answer in {max(seconds):.0f} s" if measured.has_no_answer else None
    return {
        "name": measured.side,
        "ending": measured.ending,
        "reason": unanswered or measured.reason,
        "seconds": seconds,
        "median_s": median(seconds) if seconds else None,
        "min_s": min(seconds, default=None),
        "max_s": max(seconds, default=None),
        "warm_up_s": measured.warm_up_seconds,
        "peak_memory_mb": measured.peak_memory_mb,
        "comparison": None if comparison is None else asdict(comparison),
        "ratio_range": [min(ratios), max(ratios)] if ratios else None,
        "figures": case.summary(answers) if answers else {},
        "figures_by_repeat": [answer.figures for answer in measured.answers],
    }


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, str) else value
