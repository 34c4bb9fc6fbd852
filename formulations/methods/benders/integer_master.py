"""The master as a MILP for a general solver, whose cuts and heuristics the tree does not have."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridhedge.formulations.methods.benders.branching import FRACTIONAL
from gridhedge.formulations.methods.benders.heuristics import GAIN
from gridhedge.formulations.methods.benders.master import Relaxed
from gridhedge.formulations.methods.benders.nodes import Node, Separator
from gridhedge.kernels.base.arrays import Floats
from gridhedge.kernels.solvers import Outcome, Session

MOST_PLANS = 8  # of one solve, that are passed to the oracle
FEW_FREE = 40  # integers, of which there must be more for a neighbourhood to be of use
LATEST = 8  # LPs of the tree, that make a neighbourhood
MOST_CUTS = 400  # optimality cuts in its MILP
SLICES = 8  # a solve may take one such part of the time that is left


class NoIntegerPlan(Exception):
    """The first stage and the feasibility cuts leave no plan."""


def solve_integer_master(separator: Separator, root: Node, solver: str, threads: int) -> None:
    """Classical Benders: solve the MILP and add cuts in turn, until no gain or no time is left."""
    state, share = separator.state, 1 / SLICES
    while not state.is_closed():
        if (found := _round(separator, root, solver, threads, state.clock.share(share))) is None:
            return
        if found.outcome == Outcome.INFEASIBLE and not state.plans:
            raise NoIntegerPlan
        is_sound = found.has_plans and found.bound <= state.upper + state.tolerance(state.upper)
        state.report("integer master", found.bound if is_sound else -math.inf)
        if found.outcome == Outcome.STOPPED:
            share = share if found.has_plans else min(2 * share, 1.0)
        elif not found.has_plans or state.open_gap() <= state.tolerance(state.lower):
            return
        state.clock.check()


class Neighbourhood:
    """Classical Benders on a few integers: RINS (Danna et al.), or RENS (Berthold) without a plan.

    An integer is fixed where the best plan and the latest LPs agree. Among few columns, cuts soon
    describe the recourse well, and a general solver is good at the budgets that a dive runs into.
    """

    def __init__(self, separator: Separator, root: Node, solver: str, threads: int) -> None:
        self.separator, self.root, self.solver, self.threads = separator, root, solver, threads
        self._latest: deque[Relaxed] = deque(maxlen=LATEST)
        self._extra = FEW_FREE // 2  # columns that are freed for their small reduced costs

    def note(self) -> None:
        """Keep the last LP of the tree."""
        self._latest.extend(filter(None, [self.separator.last]))

    def search(self) -> None:
        """For as long as the clock allows, or there are better plans."""
        separator, state = self.separator, self.separator.state
        node = self._agreed() if self._latest else None
        while node and not state.is_closed():
            best = plan.value if (plan := state.candidate) else math.inf
            cutoff, seconds = best - GAIN * state.tolerance(best), state.clock.share(0.5)
            found = _round(separator, node, self.solver, self.threads, seconds, cutoff)
            state.report("neighbourhood")
            state.clock.check()
            if found is None or not found.has_plans:
                self._extra *= 2 if found and found.outcome == Outcome.INFEASIBLE else 1
                return

    def _agreed(self) -> Node:
        master, plan, last = self.separator.master, self.separator.state.candidate, self._latest[-1]
        own, lower, upper = master.integers, self.root.lower.copy(), self.root.upper.copy()
        seen = np.array([each.x[own] for each in (*self._latest, plan) if each])
        value, costs = np.round(seen[-1]), np.abs(master.first.c[own])
        is_fixed = (np.abs(seen - value) <= FRACTIONAL).all(axis=0)
        is_fixed &= ~(master.first.schedule | master.gates())[own]
        if not plan:  # what has been built may have to make room
            is_fixed &= value == lower[: len(own)]
        if last.reduced is not None:
            regret = np.where(is_fixed, np.abs(last.reduced[own]) / (costs + 1e-300), np.inf)
            is_fixed[np.argsort(regret, kind="stable")[: self._extra]] = False
        lower[: len(own)][is_fixed] = upper[: len(own)][is_fixed] = value[is_fixed]
        return Node(-math.inf, lower, upper)


class _Round(NamedTuple):
    outcome: Outcome
    bound: float
    has_plans: bool


def _round(
    separator: Separator, node: Node, solver: str, threads: int, seconds: float,
    cutoff: float | None = None,
) -> _Round | None:  # fmt: skip
    """Solve the MILP within `seconds`, and cut at its plans. A `cutoff` makes it rough."""
    state, master = separator.state, separator.master
    master.restrict(node.lower, node.upper, None)
    if (stated := master.program(None if cutoff is None else MOST_CUTS)) is None:
        return None
    (program, unit), found = stated, list[Floats]()
    is_integer = np.zeros(len(program.cost), bool)
    is_integer[: master.n] = master.first.integer
    with Session(replace(program, integer=is_integer), solver, threads=threads) as session:
        solution = session.solve(
            gap=0.4 * state.gap,
            absolute_gap=0.4 * state.absolute_gap / unit,
            time_limit=seconds,
            cutoff=None if cutoff is None else cutoff / unit,
            on_solution=lambda z, _: found.append(z),
        ).unless_interrupted()
    for z in found[-MOST_PLANS if cutoff is None else -2 :]:
        x = state.rounded(z[: master.n])
        if cutoff is None:
            separator.separate(None, x)
        else:
            values = separator.branching.objects @ x[master.integers]
            separator.cut(Node(-math.inf, values, values), cutoff, 0)
    return _Round(solution.outcome, unit * solution.bound, bool(found))
