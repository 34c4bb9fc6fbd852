"""Stochastic programs from SMPS files, beside SCIP's Benders decomposition.

Each folder in $GRIDHEDGE_EXTERNAL_DATA/smps is a case. A generated one needs no data.
"""

import os
import shutil
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import sparse

from gridhedge.bench.peers.scip_benders import ScipBenders
from gridhedge.bench.solving import as_answer
from gridhedge.bench.workload import Answer, Case, Side, Size, Trial, Workload
from gridhedge.formulations.api.solve import solve
from gridhedge.formulations.io.smps.read import find_files, read_smps
from gridhedge.formulations.io.smps.write import write_smps
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.sets.sample_based import Empirical

GAP = 1e-4
MOST_FOR_SCIP = 5000  # scenarios; it keeps a solver of several megabytes for each
MISREAD = "airl-first", "pltexpa2-16"  # by SCIP, as other problems than ours


def server_location(servers: int, clients: int, scenarios: int) -> tuple[TwoStage, Empirical]:
    """A random instance of the model of Ntaimo and Sen, in which each client may be absent."""
    rng, eye = np.random.default_rng(0), sparse.eye_array(servers)
    demand = rng.integers(1, 26, (clients, servers))
    load = sparse.kron(np.ones((1, clients)), eye).multiply(demand.ravel())
    served = sparse.kron(sparse.eye_array(clients), np.ones((1, servers)))
    problem = TwoStage.from_efg(
        c=rng.integers(40, 81, servers),
        d=np.append(-demand, np.full(servers, 1000)),
        E=round(1.5 * demand.max(axis=1).sum() / servers) * np.eye(servers + clients, servers),
        F=sparse.block_array([[-load, eye], [served, None]]),
        G=np.eye(servers + clients, clients, -servers),
        equality=np.arange(servers + clients) >= servers,
        x_bounds=(0, 1),
        y_bounds=(0, np.append(np.ones(demand.size), np.full(servers, np.inf))),
        integrality=True,
        y_integrality=np.arange(demand.size + servers) < demand.size,
    )
    return problem, Empirical(rng.integers(2, size=(scenarios, clients)))


def _instance(trial: Trial, folder: Path | None) -> tuple[TwoStage, Empirical]:
    if folder is None or trial.size == Size.WARM_UP:
        return server_location(
            *trial.size.pick(warm_up=(3, 6, 3), quick=(5, 15, 20), full=(5, 25, 100))
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = read_smps(folder)
    return model.problem, model.scenarios()


def _ours(trial: Trial, folder: Path | None) -> Answer:
    problem, scenarios = _instance(trial, folder)
    with trial.timed():
        return as_answer(
            solve(problem, scenarios, "auto", "highs", GAP, trial.time_limit, trial.threads)
        )


def _scip(trial: Trial, folder: Path | None) -> Answer:
    """It gets the public files, or those of `write_smps` where it cannot read them."""
    problem, scenarios = _instance(trial, folder)
    if scenarios.sample_count > MOST_FOR_SCIP:
        raise MemoryError(f"not tried with over {MOST_FOR_SCIP} scenarios")
    with TemporaryDirectory() as own:
        listing, peer = write_smps(own, problem, scenarios), None
        if folder is not None and folder.name not in MISREAD and trial.size != Size.WARM_UP:
            with suppress(OSError):
                peer = ScipBenders(_copied(folder, Path(own)), GAP, trial.time_limit)
        peer = peer or ScipBenders(listing, GAP, trial.time_limit)
    with trial.timed():
        lower, upper, is_solved = peer.solve()
    figures = {"lower_bound": lower, "upper_bound": upper}
    return Answer(bounds=(lower, upper), stopped=not is_solved, figures=figures)


def _copied(folder: Path, to: Path) -> Path:
    """Copy the three files under the suffixes that SCIP knows, and list them."""
    files = {f"public.{kind[:3]}": path for kind, path in find_files(folder, None).items()}
    for name, path in files.items():
        shutil.copy(path, to / name)
    (listing := to / "public.smps").write_text("public.cor\npublic.tim\npublic.sto\n")
    return listing


def _case(name: str, folder: Path | None) -> Case:
    ours, theirs = (partial(side, folder=folder) for side in (_ours, _scip))
    return Case(name, (Side("gridhedge", ours), Side("SCIP, Benders", theirs, 1)))


_GENERATED = _case("server location, generated", None)
_DATA = os.environ.get("GRIDHEDGE_EXTERNAL_DATA")
_FOLDERS = sorted(own for own in Path(_DATA, "smps").glob("*") if own.is_dir()) if _DATA else []
_UNLISTED = "20term", "ssn", "storm", "pltexpa3-6"  # with too many scenarios, or three stages
SMPS = Workload(
    "smps",
    "two-stage programs from SMPS files, to 0.01 %",
    (_GENERATED, *(_case(own.name, own) for own in _FOLDERS if own.name not in _UNLISTED)),
    time_limit=300,
    quick_time_limit=10,
    repeats=1,
    quick_cases=(_GENERATED,),
)
