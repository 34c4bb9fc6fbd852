"""The workloads `growth` and `public` as pictures."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np


def require_plottable(path: Path, names: list[str]) -> None:
    if not {"growth", "public"} & set(names):
        raise ValueError("--plot draws the workload growth or public, so name that too")
    if path.suffix.lower() not in (".svg", ".png", ".pdf") or not path.parent.is_dir():
        raise ValueError(
            f"--plot needs an .svg, .png or .pdf file in an existing folder, not {path}"
        )
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ValueError("--plot needs the plot extra") from None


def plot(report: Mapping[str, Any], path: Path) -> None:
    """Draw `growth` if it was run, and else `public`."""
    has_growth = any(own["workload"] == "growth" for own in report["results"])
    (plot_growth if has_growth else plot_profile)(report, path)


def plot_profile(report: Mapping[str, Any], path: Path) -> None:
    """The performance profile of Dolan and Moré (2002). A side that stopped never solves a case."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    cases = [own["sides"] for own in report["results"] if own["workload"] == "public"]
    seconds = np.array(
        [[s["median_s"] if s["ending"] == "finished" else np.inf for s in own] for own in cases]
    )
    best = seconds.min(axis=1, keepdims=True)
    ratios = np.sort(seconds / np.where(np.isfinite(best), best, 1.0), axis=0)
    end = 2 * ratios.max(where=np.isfinite(ratios), initial=1.0)
    figure = Figure((5.2, 3.0), layout="constrained")
    axes = figure.subplots()
    for side, own in zip(cases[0], ratios.T, strict=True):
        steps = np.concatenate([[1.0], own[np.isfinite(own)], [end]])
        shares = np.searchsorted(own, steps, side="right") / len(cases)
        axes.step(steps, shares, where="post", label=side["name"])
    axes.set(xscale="log", xlim=(1, end), ylim=(0, 1.04), xlabel="time over that of the fastest")
    axes.set(ylabel=f"share of {len(cases)} problems solved")
    axes.legend(loc="lower right")
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(path)


def plot_growth(report: Mapping[str, Any], path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    results = [own for own in report["results"] if own["workload"] == "growth"]
    figure = Figure((3.3 * len(results), 2.9), layout="constrained")
    for axes, result in zip(
        figure.subplots(1, len(results), squeeze=False)[0], results, strict=True
    ):
        sides = [side for side in result["sides"] if "size" in side["figures"]]
        sizes, seconds = [s["figures"]["size"] for s in sides], [s["median_s"] for s in sides]
        axes.loglog(sizes, seconds, "o-", label="measured")
        axes.loglog(sizes, [seconds[0] * n / sizes[0] for n in sizes], ":", label="in proportion")
        unit = result["sides"][0]["name"].split()[-1]
        axes.set(title=result["case"], xlabel=unit, ylabel="seconds")
        axes.set_xticks(sizes, [f"{n:,}" for n in sizes], fontsize="small")
        axes.set_xticks([], minor=True)
    figure.axes[0].legend()
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(path)
