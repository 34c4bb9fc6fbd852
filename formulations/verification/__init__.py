"""Checks by plain solver calls, which share no code with the kernels."""
