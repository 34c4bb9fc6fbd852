"""The workloads. A new one is a module here that defines a `Workload`, and an entry below."""

from collections.abc import Sequence

from gridhedge.bench.workload import Workload
from gridhedge.bench.workloads.auto_radius import AUTO_RADIUS
from gridhedge.bench.workloads.bounds import BOUNDS
from gridhedge.bench.workloads.building import BUILDING
from gridhedge.bench.workloads.expansion import EXPANSION
from gridhedge.bench.workloads.feeders import MATPOWER_FEEDERS
from gridhedge.bench.workloads.flow import FLOW
from gridhedge.bench.workloads.growth import GROWTH, MILLION, PARALLEL, REPEATED
from gridhedge.bench.workloads.hosting import HOSTING
from gridhedge.bench.workloads.methods import AUTO
from gridhedge.bench.workloads.moments import (
    ALTERNATIVES,
    COMPONENTS,
    MOMENTS,
    SITING,
    SITING_STUDIES,
)
from gridhedge.bench.workloads.plans import FACTORS, STOCHASTIC, WASSERSTEIN, YEAR
from gridhedge.bench.workloads.public import DESIGN, FACILITIES, PUBLIC, PUBLIC_LARGE
from gridhedge.bench.workloads.recourse import RECOURSE
from gridhedge.bench.workloads.reinforcement import CASES, LARGE_12, LARGE_96, VIOLATIONS
from gridhedge.bench.workloads.replay import REPLAY
from gridhedge.bench.workloads.robust import CONTINUOUS, ROBUST
from gridhedge.bench.workloads.rules import BUDGETS, ISLAND, ISLAND_DAYS, RULES
from gridhedge.bench.workloads.series import SERIES
from gridhedge.bench.workloads.smps import SMPS
from gridhedge.bench.workloads.startup import STARTUP
from gridhedge.bench.workloads.storage import (
    CONES,
    STORAGE,
    STORAGE_136,
    STORAGE_CASES,
    STORAGE_DAYS,
)
from gridhedge.bench.workloads.sweep import SWEEP
from gridhedge.bench.workloads.training_days import TRAINING_DAYS

WORKLOADS = (
    RECOURSE,
    STOCHASTIC,
    EXPANSION,
    WASSERSTEIN,
    BUILDING,
    FLOW,
    REPLAY,
    HOSTING,
    MATPOWER_FEEDERS,
    YEAR,
    FACTORS,
    TRAINING_DAYS,
    AUTO_RADIUS,
    ROBUST,
    CONTINUOUS,
    CASES,
    VIOLATIONS,
    LARGE_12,
    LARGE_96,
    RULES,
    ISLAND,
    BUDGETS,
    ISLAND_DAYS,
    MOMENTS,
    SITING,
    SITING_STUDIES,
    COMPONENTS,
    ALTERNATIVES,
    CONES,
    STORAGE,
    STORAGE_136,
    STORAGE_DAYS,
    STORAGE_CASES,
    SMPS,
    PUBLIC,
    PUBLIC_LARGE,
    FACILITIES,
    DESIGN,
    BOUNDS,
    SERIES,
    GROWTH,
    MILLION,
    PARALLEL,
    REPEATED,
    SWEEP,
    STARTUP,
    AUTO,
)


def select(names: Sequence[str]) -> list[Workload]:
    """Return the workloads named or, given no names, those that have a peer."""
    known = {workload.name: workload for workload in WORKLOADS}
    for name in names:
        if name not in known:
            raise ValueError(f"there is no workload {name!r}; there are: {', '.join(known)}")
    return [known[name] for name in dict.fromkeys(names)] or [w for w in WORKLOADS if w.peers]
