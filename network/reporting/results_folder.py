"""Write a plan or a comparison to a folder, and read it back."""

import json
import os
import warnings
from importlib.util import find_spec
from pathlib import Path

from gridhedge.formulations.io.archive import saved_bytes
from gridhedge.formulations.io.json_codec import from_data, to_data, write_atomically
from gridhedge.network.common.schema import about
from gridhedge.network.planning.compare import Comparison
from gridhedge.network.planning.plan import Plan
from gridhedge.network.reporting.tables import as_csv, comparison_tables, plan_tables, replay_files

FORMAT = 1
RESULTS = "results.json"
PROBLEM = "problem.zip"
KINDS = {"plan": Plan, "comparison": Comparison}
NO_PLOTS = "the HTML page needs matplotlib, so it is left out. Run: pip install 'gridhedge[plot]'"


def write_results(found: Plan | Comparison, folder: str | os.PathLike[str]) -> list[Path]:
    """Write results.json, CSV tables, report.html and problem.zip, each atomically.

    Files of earlier results in the folder are replaced or removed, and no others are touched.

    Parameters
    ----------
    found : Plan or Comparison
        What `plan`, `compare` or `read_results` returns. One that was read back has no problem.zip,
        and no tables of the replay's dispatch.
    folder : str or path
        It is made if it does not exist.

    Returns
    -------
    list of pathlib.Path
        The files that were written, results.json first.

    Raises
    ------
    ValueError
        If the folder cannot be written to, or a file that is not from earlier results is in the
        way. In the second case, results.json alone is written.

    Warns
    -----
    UserWarning
        If matplotlib is missing, so that report.html is left out.

    Examples
    --------
    >>> from pathlib import Path
    >>> from gridhedge.network import plan, read_study, write_results
    >>> _ = Path("study.toml").write_text('''format = 2
    ... feeder = { file = "baran-wu-33" }
    ... flow = { voltage_min_pu = 0.9 }
    ... series = [{ file = "germany-2018", last_day = 2018-01-03 }]
    ... load = [{ profile = "residential" }]
    ... asset = [{ kind = "grid", buy_per_mwh = 50 }]
    ... ''')
    >>> paths = write_results(plan(read_study("study.toml")), "results")
    >>> [path.name for path in paths[:3]]
    ['results.json', 'investments.csv', 'costs.csv']
    """
    if not isinstance(found, Plan | Comparison):
        raise ValueError(f"found must be a Plan or a Comparison, not {type(found).__name__}")
    folder = Path(folder)
    plan = found if isinstance(found, Plan) else found.entries[found.chosen].plan
    earlier = require_folder(folder)
    tables = plan_tables(plan) | ({} if isinstance(found, Plan) else comparison_tables(found))
    files = {f"{name}.csv": as_csv(rows) for name, rows in tables.items()}
    if plan.dispatch_table:
        files |= replay_files(plan.dispatch_table)
    if plan.problem_and_set:
        problem, uncertainty = plan.problem_and_set
        files[PROBLEM] = saved_bytes(problem, uncertainty, plan.result)
    if find_spec("matplotlib"):
        from gridhedge.network.reporting.html import page

        files["report.html"] = page(found).encode()
    if foreign := [name for name in files if name not in earlier and (folder / name).exists()]:
        _save(found, folder, [name for name in earlier if name != RESULTS], {})
        raise ValueError(
            f"{folder / foreign[0]} is not from earlier results, so only {RESULTS} was written"
        )
    _save(found, folder, list(files), files)
    for name in set(earlier) - set(files):
        (folder / name).unlink(missing_ok=True)
    return [folder / name for name in (RESULTS, *files)]


def _save(
    found: Plan | Comparison, folder: Path, names: list[str], files: dict[str, bytes]
) -> None:
    kind = "plan" if isinstance(found, Plan) else "comparison"
    data = {"format": FORMAT, "files": names, kind: to_data(found)}
    try:
        for name, content in {RESULTS: json.dumps(data, allow_nan=False).encode(), **files}.items():
            write_atomically(folder / name, content)
    except OSError as error:
        raise ValueError(f"cannot write to {folder}: {error.strerror}") from None


def require_folder(folder: Path) -> list[str]:
    """Make the folder, and return the tables and the page that earlier results have left in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"cannot write to {folder}: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise ValueError(f"cannot write to {folder}: permission denied")
    if not find_spec("matplotlib"):
        warnings.warn(NO_PLOTS, stacklevel=2)
    if not (folder / RESULTS).exists():
        return []
    names = _load(folder / RESULTS).get("files")
    own = (name for name in (names if isinstance(names, list) else []) if isinstance(name, str))
    return [
        name
        for name in own
        if name == Path(name).name and name.endswith((".csv", ".html", PROBLEM))
    ]


def read_results(path: str | os.PathLike[str]) -> Plan | Comparison:
    """Read back what `write_results` or ``--out`` wrote.

    Parameters
    ----------
    path : str or path
        The folder, or its results.json.

    Returns
    -------
    Plan or Comparison
        Whichever was written.

    Raises
    ------
    ValueError
        If the file is missing or damaged, or has a format that this version does not read.

    Examples
    --------
    >>> from pathlib import Path
    >>> from gridhedge.network import plan, read_results, read_study, write_results
    >>> _ = Path("study.toml").write_text('''format = 2
    ... feeder = { file = "baran-wu-33" }
    ... flow = { voltage_min_pu = 0.9 }
    ... series = [{ file = "germany-2018", last_day = 2018-01-03 }]
    ... load = [{ profile = "residential" }]
    ... asset = [{ kind = "grid", buy_per_mwh = 50 }]
    ... ''')
    >>> found = plan(read_study("study.toml"))
    >>> _ = write_results(found, "results")
    >>> read_results("results").to_dict() == found.to_dict()
    True
    """
    path = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
    data = _load(path)
    with about(path):
        for name in KINDS.keys() & data.keys():
            found: Plan | Comparison = from_data(KINDS[name], data[name], name)
            return found
        raise ValueError("it holds neither a plan nor a comparison")


def _load(path: Path) -> dict[str, object]:
    with about(path):
        try:
            data = json.loads(path.read_bytes())
        except OSError as error:
            raise ValueError(error.strerror) from None
        except (ValueError, RecursionError) as error:
            raise ValueError(f"it is not valid JSON: {error}") from None
        if not isinstance(data, dict) or "format" not in data:
            raise ValueError("it holds no results of gridhedge")
        if data["format"] != FORMAT:
            raise ValueError(
                f"format is {data['format']!r}, but this gridhedge reads format {FORMAT}"
            )
    return data
