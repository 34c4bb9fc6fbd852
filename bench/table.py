"""A report as text: the machine, then a table for each workload."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

NOTHING = "-"


def print_report(report: Mapping[str, Any]) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    machine = report["machine"]
    console.print(f"{machine['cpu']}, {machine['cores']} cores, {machine['system']}")
    console.print(", ".join(f"{name} {v}" for name, v in machine["versions"].items() if v))
    for name, group in groupby(report["results"], lambda result: result["workload"]):
        results = list(group)
        first = results[0]
        limit = "none" if first["time_limit_s"] is None else f"{first['time_limit_s']:g} s"
        heading = f"{name}: {first['size']} size, threads {first['threads']}, time limit {limit}"
        console.print(f"\n{heading}", style="bold")
        console.print(_table(results))


def _table(results: Sequence[Mapping[str, Any]]) -> Table:
    """Sides are columns, since a workload has few sides and many figures."""
    table = Table("", box=box.SIMPLE_HEAD, show_edge=False)
    columns = []
    for result in results:
        for side in result["sides"]:
            header = "\n".join(filter(None, (result["case"], side["name"])))
            table.add_column(header, justify="right", overflow="fold")
            columns.append(dict(_cells(side)))
    for label in dict.fromkeys(label for column in columns for label in column):
        table.add_row(label, *(column.get(label, "") for column in columns))
    return table


def _cells(side: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield "ending", side["ending"]
    if side["reason"]:
        yield "reason", side["reason"]
    if side["seconds"]:
        yield "median time (s)", _text(side["median_s"], 3)
        yield "spread (s)", f"{_text(side['min_s'], 3)} to {_text(side['max_s'], 3)}"
        yield "repeats", str(len(side["seconds"]))
        yield "warm-up (s)", _text(side["warm_up_s"], 3)
        yield "peak memory (MB)", _text(side["peak_memory_mb"], 3)
    for name, value in side["figures"].items():
        yield name.replace("_", " "), _text(value, 6)
    if comparison := side["comparison"]:
        yield "answers", {True: "agree", False: "DISAGREE", None: "unchecked"}[comparison["agree"]]
        yield "time over the first", _ratio(comparison["ratio"], comparison["relation"])
    if side["ratio_range"] and len(set(side["ratio_range"])) > 1:
        yield "from run to run", " to ".join(f"{_text(own, 3)}x" for own in side["ratio_range"])


def _ratio(ratio: float | None, relation: str | None) -> str:
    if ratio is None:
        return NOTHING
    return ("" if relation == "measured" else f"{relation} ") + f"{_text(ratio, 3)}x"


def _text(value: object, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"
    return NOTHING if value is None else str(value)
