"""Uncertain prices: bounds on a worst case that need not be a corner."""
