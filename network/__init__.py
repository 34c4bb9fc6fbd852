"""Feeders, time series, power flow, assets and studies."""

from gridhedge.network.feeder import Feeder
from gridhedge.network.feeder_files import read_feeder

__all__ = ["Feeder", "read_feeder"]
