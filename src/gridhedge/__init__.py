"""Two-stage planning under uncertainty: stochastic, robust and distributionally robust."""
