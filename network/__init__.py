"""Feeders, time series, power flow, assets and studies."""

from gridhedge.network.comparing import Comparison, compare
from gridhedge.network.feeder import Feeder
from gridhedge.network.feeder_files import read_feeder
from gridhedge.network.flow import PowerFlow, power_flow
from gridhedge.network.pandapower_write import to_pandapower
from gridhedge.network.planning import Plan, plan
from gridhedge.network.results import read_results, write_results
from gridhedge.network.series import read_series
from gridhedge.network.study import Study, read_study

__all__ = [
    "Comparison",
    "Feeder",
    "Plan",
    "PowerFlow",
    "Study",
    "compare",
    "plan",
    "power_flow",
    "read_feeder",
    "read_results",
    "read_series",
    "read_study",
    "to_pandapower",
    "write_results",
]
