"""Feeders, time series, power flow, assets and studies."""
