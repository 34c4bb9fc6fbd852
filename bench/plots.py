"""The `growth` workload as a picture."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any


def require_plottable(path: Path, names: list[str]) -> None:
    if "growth" not in names:
        raise ValueError("--plot draws the workload growth, so name that too")
    if path.suffix.lower() not in (".svg", ".png", ".pdf") or not path.parent.is_dir():
        raise ValueError(
            f"--plot needs an .svg, .png or .pdf file in an existing folder, not {path}"
        )
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ValueError("--plot needs the plot extra") from None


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
