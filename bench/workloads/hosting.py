"""The PV that each bus of the CIGRE low-voltage network can take alone, over a year."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gridhedge.bench.peers.pandapower_hosting import Bisection
from gridhedge.bench.workload import Answer, Case, Side, Trial, Workload
from gridhedge.kernels.base.arrays import Ints
from gridhedge.network.hosting.capacity import limits_of, new_generation
from gridhedge.network.hosting.cases import real_cases
from gridhedge.network.hosting.search import firm
from gridhedge.network.study.study import Study, read_study

STUDY = """format = 2
feeder = { file = "cigre.json" }
flow = { voltage_min_pu = 0.9, voltage_max_pu = 1.05 }
series = [{ file = "germany-2018", divide_by = { pv = "peak" } }]
load = [{ profile = "residential" }]
asset = [{ kind = "grid", buy_per_mwh = 0 }]
hosting = { profile = "pv" }
"""


def _instance(trial: Trial) -> tuple[Any, Study, Any, Ints]:
    """The network, its study, the new generation, and the buses to try."""
    import pandapower as pp
    from pandapower.networks import create_cigre_network_lv

    net = create_cigre_network_lv()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*closed switches merge")
        pp.to_json(net, str(Path(folder, "cigre.json")))
        Path(folder, "study.toml").write_text(STUDY)
        study, unit, buses = new_generation(read_study(folder), [])
    return net, study, unit, buses[:: trial.size.pick(warm_up=9, quick=1, full=1)]


def _ours(trial: Trial) -> Answer:
    _, study, unit, buses = _instance(trial)
    with trial.timed():
        limits = limits_of(study, real_cases(study, unit))
        found = firm(limits, np.eye(len(study.feeder.buses))[buses])
    sizes = np.array([own.size for own in found])
    return Answer(sizes, figures={"least_mw": sizes.min(), "most_mw": sizes.max()})


def _peer(trial: Trial) -> Answer:
    net, study, _, buses = _instance(trial)
    index = dict(zip(net.bus.name, net.bus.index, strict=True))
    places, flow = [index[study.feeder.buses[bus]] for bus in buses], study.tables.flow
    peer = Bisection(net, flow.voltage_min_pu, flow.voltage_max_pu)
    with trial.timed():
        sizes = peer.capacities(places, *map(study.series.column, ("residential", "pv")))
    figures = {"least_mw": sizes.min(), "most_mw": sizes.max(), "power_flows": peer.flows}
    return Answer(sizes, figures=figures)


def within_2_percent(ours: Answer, theirs: Answer) -> bool | None:
    if ours.costs is None or theirs.costs is None:
        return None if ours.stopped or theirs.stopped else False
    return bool(np.allclose(ours.costs, theirs.costs, rtol=0.02, atol=0))


HOSTING = Workload(
    "hosting",
    "the hosting capacity of each of 40 buses of the CIGRE low-voltage network, in 8,760 hours",
    (Case("", (Side("gridhedge", _ours), Side("pandapower", _peer)), within_2_percent),),
    time_limit=120,
    quick_time_limit=30,
)
