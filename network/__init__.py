"""Feeders, time series, power flow, assets and studies."""

from gridhedge.network.feeder.feeder import Feeder
from gridhedge.network.feeder.power_flow import PowerFlow, power_flow
from gridhedge.network.hosting.capacity import hosting_capacity
from gridhedge.network.io.read import read_feeder
from gridhedge.network.planning.compare import Comparison, compare
from gridhedge.network.planning.plan import Plan, plan
from gridhedge.network.reporting.results_folder import read_results, write_results
from gridhedge.network.reporting.to_pandapower import to_pandapower
from gridhedge.network.series import read_series
from gridhedge.network.study.study import Study, read_study

__all__ = [
    "Comparison",
    "Feeder",
    "Plan",
    "PowerFlow",
    "Study",
    "compare",
    "hosting_capacity",
    "plan",
    "power_flow",
    "read_feeder",
    "read_results",
    "read_series",
    "read_study",
    "to_pandapower",
    "write_results",
]
