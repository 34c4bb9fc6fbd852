"""The command line. Exit codes: 0 a plan was found, 1 none was, 2 bad input."""

import argparse
import json
import math
import os
import sys
import time
import tomllib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from rich.console import Console, RenderableType
from rich.text import Text

from gridhedge import Iteration, SolverError, __version__, load, read_smps, solve, verify
from gridhedge.bench import command as bench
from gridhedge.formulations.io.smps.read import is_smps
from gridhedge.kernels.base.tiers import on_compile
from gridhedge.kernels.solvers.worker import has_abandoned
from gridhedge.network.examples import list_examples, write_example
from gridhedge.network.hosting.capacity import hosting_capacity
from gridhedge.network.planning.compare import Comparison, compare
from gridhedge.network.planning.plan import Plan, plan
from gridhedge.network.reporting.hosting_tables import render_hosting, write_hosting
from gridhedge.network.reporting.proof import bounds_text
from gridhedge.network.reporting.results_folder import PROBLEM, require_folder, write_results
from gridhedge.network.reporting.terminal import render, render_comparison
from gridhedge.network.study.key_reference import key_reference
from gridhedge.network.study.study import read_study, with_keys
from gridhedge.precompile import compile_kernels

LOG_SECONDS = 5.0  # between lines of progress, where they cannot be overwritten
INTERRUPTED = 130


def console() -> None:
    """Run as a program, which need not wait for a solver that was slow to stop."""
    code = main()
    if has_abandoned():
        sys.stdout.flush()
        os._exit(code)
    sys.exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return int(args.run(args))
    except ValueError as error:
        _say(f"error: {error}")
        return 2
    except SolverError as error:
        _say(f"error: {error}")
        return 2 if error.program is None else 1  # without a program, the solver cannot run at all
    except KeyboardInterrupt:
        _say("interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "gridhedge", description="Plan a feeder under uncertainty.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"gridhedge {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(run=run)
        return sub

    example = command(
        "example", _example, "list the examples, or write DIR/study.toml and its data"
    )
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument("folder", nargs="?", type=Path, metavar="DIR")
    planning = command(
        "plan", _plan, "plan a study: what to build, its cost parts, bounds and status"
    )
    comparing = command(
        "compare", _compare, "plan by several uncertainty models, and compare them out of sample"
    )
    hosting = command("hosting", _hosting, "find how much generation each bus can take")
    for sub in (planning, comparing, hosting):
        sub.add_argument("study", metavar="STUDY", help="a study file, or a folder with study.toml")
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        sub.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE",
            help="change a study key, as in days.count=10; KEY= removes it",
        )  # fmt: skip
    hosting.add_argument("--out", type=Path, metavar="DIR", help="write JSON and a CSV table there")
    for sub in (planning, comparing):
        sub.add_argument(
            "--out", type=Path, metavar="DIR", help="write JSON, CSV tables and an HTML page there"
        )
        sub.add_argument(
            "--scheduler", metavar="ADDRESS", help="use the workers of this Dask scheduler"
        )
    planning.add_argument(
        "--details", action="store_true", help="also print each investment and the model's tables"
    )
    comparing.add_argument(
        "--sweep", metavar="KEY=VALUE,VALUE", help="compare once for each value of a study key"
    )
    solving = command("solve", _solve, "solve a problem from SMPS files, or a saved one")
    solving.add_argument(
        "path",
        type=Path,
        metavar="PATH",
        help="an SMPS folder or file, or a file from gridhedge.save",
    )
    solving.add_argument("--stochastic", metavar="FILE", help="choose one of several .sto files")
    solving.add_argument("--samples", type=int, metavar="N", help="solve for N sampled scenarios")
    solving.add_argument("--seed", type=int, default=0, help="of those samples (default: 0)")
    solving.add_argument("--method", default="auto", help="as in gridhedge.solve (default: auto)")
    solving.add_argument(
        "--gap", type=float, default=1e-4, metavar="G", help="relative (default: 1e-4)"
    )
    solving.add_argument("--time-limit", type=float, metavar="S", help="in seconds")
    solving.add_argument("--threads", type=int, metavar="N", help="default: every core")
    solving.add_argument("--json", action="store_true", help="print one JSON object")
    solving.set_defaults(out=None, scheduler=None)
    checking = command("verify", _verify, "recheck a saved result by plain solver calls")
    checking.add_argument(
        "path", type=Path, metavar="PATH", help="a folder from --out, or a file from gridhedge.save"
    )
    checking.add_argument(
        "--samples", type=int, default=30, help="distributions to try against the upper bound"
    )
    command("keys", _keys, "print every key of a study file, in Markdown")
    command("compile", _compile, "fill Numba's cache ahead of time")
    bench.add_arguments(command("bench", bench.run, "time gridhedge beside its peers"))
    return parser


def _example(args: argparse.Namespace) -> int:
    if args.name is None:
        for name, summary in list_examples().items():
            print(f"{name:15}{summary}")
    elif args.folder is None:
        raise ValueError(f"name a folder to write to: gridhedge example {args.name} DIR")
    else:
        study, *data = write_example(args.name, args.folder)
        print(f"Wrote {study} and {len(data)} more files. Next: gridhedge plan {study}")
    return 0


def _keys(_: argparse.Namespace) -> int:
    print(key_reference(), end="")
    return 0


def _compile(_: argparse.Namespace) -> int:
    for group in compile_kernels():
        _say(f"Compiling {group}")
    print("The kernels are compiled.")
    return 0


def _plan(args: argparse.Namespace) -> int:
    start, study = time.monotonic(), read_study(args.study, dict(map(_change, args.set)))
    with _solving(args) as (show, client):
        if limit := study.tables.solver.time_limit_s:  # reading the study counts towards it
            left = max(limit - (time.monotonic() - start), limit / 2)
            study = with_keys(study, "solver", time_limit_s=left)
        found = plan(study, show, client)
    _put_out(args, found, render(found, details=args.details))
    return 1 if found.result.x is None else 0


def _compare(args: argparse.Namespace) -> int:
    changes, studies = dict(map(_change, args.set)), {}
    if args.sweep is None:
        studies[""] = read_study(args.study, changes)
    else:
        key, _, values = args.sweep.partition("=")
        if not values.strip():
            raise ValueError(f"--sweep needs KEY=VALUE,VALUE, not {args.sweep!r}")
        for text in values.split(","):
            name, value = _change(f"{key}={text}")
            studies[f"{name} = {text.strip()}"] = read_study(args.study, changes | {name: value})
    with _solving(args) as (show, client):
        found = compare(studies, show, client, _say)
    _put_out(args, found, render_comparison(found))
    return 0 if any(entry.plan.result.x is not None for entry in found.entries) else 1


def _hosting(args: argparse.Namespace) -> int:
    found = hosting_capacity(read_study(args.study, dict(map(_change, args.set))))
    if args.json:
        print(json.dumps(found.to_dict(), indent=2, allow_nan=False))
    else:
        width = None if sys.stdout.isatty() else 100
        Console(highlight=False, width=width).print(render_hosting(found))
    if args.out:
        names = (path.name for path in write_hosting(found, args.out))
        _say(f"Wrote {', '.join(names)} to {args.out}")
    return 0


@contextmanager
def _solving(args: argparse.Namespace) -> Iterator[Any]:
    if args.out:
        require_folder(args.out)  # before a long solve, and not after it
    notice = "Compiling the Numba kernels; this happens only once, and is outside the time limit."
    with on_compile(lambda: _say(notice)), _progress() as show, _client(args.scheduler) as client:
        yield show, client


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        client: AbstractContextManager[Any] = import_module("distributed").Client(
            address, timeout=10
        )
    except ImportError:
        raise ValueError("--scheduler needs Dask. Run: pip install 'gridhedge[dask]'") from None
    except OSError as error:
        raise ValueError(f"--scheduler: no scheduler answers at {address}: {error}") from None
    return client


def _solve(args: argparse.Namespace) -> int:
    problem, uncertainty, names, sign, notes = _stated(args)
    with _solving(args) as (show, _):

        def report(step: Iteration) -> None:
            lower, upper = sorted((sign * step.lower_bound, sign * step.upper_bound))
            show(replace(step, lower_bound=lower, upper_bound=upper))

        limits = {"gap": args.gap, "time_limit": args.time_limit, "threads": args.threads}
        result = solve(problem, uncertainty, args.method, callback=report, **limits)
    lower, upper = sorted((sign * result.lower_bound, sign * result.upper_bound))
    values = {"objective": sign * result.objective, "lower_bound": lower, "upper_bound": upper}
    x = {} if result.x is None else dict(zip(names, result.x.tolist(), strict=True))
    sense, used = "maximise" if sign < 0 else "minimise", {k: own for k, own in x.items() if own}
    if args.json:
        found: dict[str, Any] = {
            "format": 1,
            "status": result.status,
            "message": result.message,
            "sense": sense,
        }
        found |= {key: own + 0.0 if math.isfinite(own) else None for key, own in values.items()}
        found |= {"investments": [{"name": key, "value": own} for key, own in used.items()], "x": x}
        found |= {"method": result.method, "seconds": dict(result.seconds), "notes": notes}
        print(json.dumps(found | {"samples": args.samples}, indent=2, allow_nan=False))
    else:
        lines = {"status": f"{result.status}: {result.message}".removesuffix(": "), "sense": sense}
        lines |= {key.replace("_", " "): f"{own + 0.0:.10g}" for key, own in values.items()}
        lines["method"] = f"{result.method}, {result.seconds['total']:.2f} s"
        print(*(f"{key:13}{own}" for key, own in lines.items()), *notes, sep="\n")
        print(*(f"\n  {key:20} {own:.10g}" for key, own in used.items()), sep="")
    return 1 if result.x is None else 0


def _stated(args: argparse.Namespace) -> tuple[Any, Any, Sequence[str], float, list[str]]:
    """The problem, its set, the names of x, the sign of the file's objective, and notes."""
    path = args.path
    if (
        path.exists()
        and not is_smps(path)
        and not (path.is_dir() and not (path / PROBLEM).exists())
    ):
        if args.samples is not None or args.stochastic:
            raise ValueError(f"--samples and --stochastic are for SMPS files, but {path} is none")
        problem, uncertainty, _ = load(path / PROBLEM if path.is_dir() else path)
        if uncertainty is None:
            raise ValueError(f"{path} holds a problem, but no uncertainty set")
        return problem, uncertainty, [f"x{j}" for j in range(problem.x_size)], 1.0, []
    model = read_smps(path, stochastic=args.stochastic)
    notes = list(model.notes)
    if args.samples is None:
        scenarios = model.scenarios()
    else:
        scenarios = model.sample(args.samples, args.seed)
        notes.append(f"The bounds are for {args.samples} samples, and not for the distribution.")
    return model.problem, scenarios, model.x_names, -1.0 if model.maximise else 1.0, notes


def _verify(args: argparse.Namespace) -> int:
    problem, uncertainty, result = load(args.path / PROBLEM if args.path.is_dir() else args.path)
    if result is None or uncertainty is None:
        raise ValueError(f"{args.path} holds a problem, but no result with its set")
    report = verify(problem, uncertainty, result, samples=args.samples)
    print(report)
    return 0 if report.ok else 1


def _put_out(args: argparse.Namespace, found: Plan | Comparison, text: RenderableType) -> None:
    if args.json:
        print(json.dumps(found.to_dict(), indent=2, allow_nan=False))
    else:
        Console(highlight=False, width=None if sys.stdout.isatty() else 100).print(text)
    if args.out:
        _say(
            f"Wrote {', '.join(path.name for path in write_results(found, args.out))} to {args.out}"
        )


def _change(setting: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not (key and equals):
        raise ValueError(f"--set needs KEY=VALUE, not {setting!r}")
    try:
        return key, tomllib.loads(f"value = {text}")["value"] if text else None
    except tomllib.TOMLDecodeError:
        return key, text  # a word needs no quotes


@contextmanager
def _progress() -> Iterator[Any]:
    """Yield a callback that shows the bounds on standard error."""
    console, last = Console(stderr=True), -LOG_SECONDS

    def line(step: Iteration) -> str:
        bounds = bounds_text(step.lower_bound, step.upper_bound)
        return f"{step.seconds:6.1f} s  {step.phase:<10}  {bounds}"

    def log(step: Iteration) -> None:
        nonlocal last
        if time.monotonic() - last >= LOG_SECONDS:
            last = time.monotonic()
            _say(line(step))

    if console.is_terminal:
        with console.status("starting") as status:
            yield lambda step: status.update(Text(line(step)))
    else:
        yield log


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
