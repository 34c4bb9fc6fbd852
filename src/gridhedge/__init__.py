"""Two-stage planning under uncertainty: stochastic, robust and distributionally robust."""

from gridhedge.formulations.distributions import Empirical, Wasserstein
from gridhedge.formulations.evaluate import evaluate
from gridhedge.formulations.export import Counterpart, counterpart
from gridhedge.formulations.mean_shift import MeanShift
from gridhedge.formulations.mean_support import MeanSupport
from gridhedge.formulations.moments.sets import Moments
from gridhedge.formulations.oracle import Oracle
from gridhedge.formulations.problem import Linking, Period, TwoStage
from gridhedge.formulations.result import Iteration, Result, Status, WorstCase
from gridhedge.formulations.rules.rule import Rule
from gridhedge.formulations.saving import load, save
from gridhedge.formulations.sets import Box, Budget, Polytope, Product
from gridhedge.formulations.solve import solve
from gridhedge.formulations.verification.verify import verify
from gridhedge.kernels.solvers import SolverError

__version__ = "0.1.0"

__all__ = [
    "Box",
    "Budget",
    "Counterpart",
    "Empirical",
    "Iteration",
    "Linking",
    "MeanShift",
    "MeanSupport",
    "Moments",
    "Oracle",
    "Period",
    "Polytope",
    "Product",
    "Result",
    "Rule",
    "SolverError",
    "Status",
    "TwoStage",
    "Wasserstein",
    "WorstCase",
    "counterpart",
    "evaluate",
    "load",
    "save",
    "solve",
    "verify",
]
