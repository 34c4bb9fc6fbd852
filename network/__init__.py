"""Feeders, time series, power flow, assets and studies."""

from gridhedge.network.feeder import Feeder
from gridhedge.network.feeder_files import read_feeder
from gridhedge.network.flow import PowerFlow, power_flow
from gridhedge.network.series import read_series

__all__ = ["Feeder", "PowerFlow", "power_flow", "read_feeder", "read_series"]
