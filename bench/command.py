"""`gridhedge bench`. Every command imports this module, so the rest is imported only in `run`."""

import argparse
import json
import sys
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("workloads", nargs="*", metavar="WORKLOAD", help="default: all that have a peer")
    add("--all", action="store_true", help="run every workload, which takes hours")
    add("--file", type=Path, metavar="PATH", help="time a saved problem by each method and solver")
    add("--smps", type=Path, metavar="DIR", help="run the workload public on these SMPS files")
    add("--samples", type=int, default=300, metavar="N", help="for --smps (default: 300)")
    add("--gap", type=float, default=1e-4, help="for --file (default: 1e-4)")
    add("--plot", type=Path, metavar="PATH", help="draw the workload growth or public there")
    add("--list", action="store_true", help="list the workloads and run none")
    add("--quick", action="store_true", help="use small instances, which take seconds")
    add("--json", action="store_true", help="print one JSON object instead of tables")
    add("--threads", type=int, default=1, metavar="N", help="for every side (default: 1)")
    add("--repeats", type=int, metavar="N", help="timed runs or draws (default: the workload's)")
    add("--time-limit", type=float, metavar="S", help="seconds a run (default: the workload's)")


def run(args: argparse.Namespace) -> int:
    """Return 1 if answers disagree or our side fails, else 0. Bad input raises ValueError."""
    from gridhedge.bench.harness import run_workload
    from gridhedge.bench.plots import plot, require_plottable
    from gridhedge.bench.report import FORMAT, report
    from gridhedge.bench.table import print_report
    from gridhedge.bench.workloads import WORKLOADS, select
    from gridhedge.bench.workloads.methods import of_file
    from gridhedge.bench.workloads.public import of_folder

    for option in ("threads", "repeats", "time_limit", "gap", "samples"):
        if (value := getattr(args, option)) is not None and not value > 0:
            raise ValueError(f"--{option.replace('_', '-')} is {value}, but it must be positive")
    if bool(args.workloads) + args.all + bool(args.file) + bool(args.smps) > 1:
        raise ValueError("give only one of workloads, --all, --file and --smps")
    chosen = list(WORKLOADS) if args.all else select(args.workloads)
    if args.file:
        chosen = [of_file(args.file, args.gap)]
    if args.smps:
        chosen = [of_folder(args.smps, args.samples)]
    if args.plot:
        require_plottable(args.plot, [w.name for w in chosen])
    if args.list:
        listed = chosen if args.workloads else WORKLOADS
        if args.json:
            rows = [
                {"name": w.name, "description": w.description, "peers": w.peers} for w in listed
            ]
            print(json.dumps({"format": FORMAT, "workloads": rows}, indent=2))
        else:
            width = max(len(w.name) for w in listed)
            for w in listed:
                print(f"{w.name:{width}}  {w.description} (peers: {', '.join(w.peers) or 'none'})")
        return 0

    options = {name: getattr(args, name) for name in ("quick", "threads", "repeats", "time_limit")}
    found = report([each for w in chosen for each in run_workload(w, progress=_say, **options)])
    if args.json:
        print(json.dumps(found, indent=2, allow_nan=False))
    else:
        print_report(found)
    if args.plot:
        plot(found, args.plot)
    return 0 if found["ok"] else 1


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
