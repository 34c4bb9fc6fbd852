"""Hosting capacity: how much generation a feeder can take, by AC power flow."""
