"""Run a plan on every real interval of the data, in order, within the AC limits."""
