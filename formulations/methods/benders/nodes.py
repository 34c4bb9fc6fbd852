"""The nodes of the tree, and the cutting-plane loop between master and oracle that bounds them."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gridhedge.formulations.methods.benders.branching import Branching
from gridhedge.formulations.methods.benders.master import Master, Relaxed
from gridhedge.formulations.methods.bounds import SearchState
from gridhedge.formulations.oracles.base import Effort, SetOracle
from gridhedge.formulations.runtime.context import UnboundedError
from gridhedge.kernels.base.arrays import Floats
from gridhedge.kernels.lp.cut_pool_lp import Basis

PROOF_SHARE = 0.1  # of the gap, left to the oracle's proof
PROOF_TIME = 0.5  # the share of a time limit after which the best plan is proven first
NUDGE = 0.03
STRETCHES = (2, 4, 8, 16, 32, 64, 128, 256)
LOOK_AHEAD = 8  # candidates for strong branching
RICH = 1.8  # the share of fractional nodes that get cuts is (their recent gain in gaps / RICH)²
CLOSE = 0.2  # of the gap: a fractional plan whose cuts gain less is left to branching

_newest_first = itertools.count(0, -1)


@dataclass(order=True)
class Node:
    """Bounds on every branching object. Nodes sort by their bound on cost."""

    bound: float
    lower: Floats = field(compare=False)
    upper: Floats = field(compare=False)
    basis: Basis | None = field(default=None, compare=False)
    branch: tuple[int, bool, float] | None = field(default=None, compare=False)
    age: int = field(default_factory=lambda: next(_newest_first))

    def child(self, j: int, value: float, up: bool) -> "Node":
        """The part above or below the fractional `value` of object j."""
        lower, upper = self.lower, self.upper
        if up:
            lower = lower.copy()
            lower[j] = math.ceil(value)
        else:
            upper = upper.copy()
            upper[j] = math.floor(value)
        return Node(
            self.bound, lower, upper, self.basis, (j, up, 1 - value % 1 if up else value % 1)
        )


class NodeOutcome(NamedTuple):
    """The objects' values after a node's cuts, and one to branch on if that would help."""

    values: Floats
    chosen: int | None


class Separator:
    """Passes the master's solutions to the oracle, and the oracle's cuts to the master."""

    def __init__(
        self, master: Master, oracle: SetOracle, state: SearchState, has_ray: Callable[[], bool]
    ) -> None:
        """`has_ray` says whether the cost is unbounded below along some direction of x."""
        self.master, self.oracle, self.state, self.has_ray = master, oracle, state, has_ray
        self.branching = Branching(np.zeros(0), np.zeros((0, 0)), np.zeros(0, bool))
        self.inner: Floats | None = None  # a relaxed plan with feasible recourse
        self._level = 0.0  # the cost of the best relaxed plan
        self._yield, self._credit = 1.0, 0.0  # the recent gain of cuts, as a share of the gap
        self.work = 0.0  # in calls of the oracle
        self.last: Relaxed | None = None  # the last LP of `cut`

    def separate(
        self, at: Relaxed | None, x: Floats, effort: Effort = Effort.SEARCH
    ) -> tuple[float, bool]:
        """Call the oracle at x. Returns its total cost, and whether a new cut cuts off `at`."""
        state = self.state
        best = candidate.value if (candidate := state.candidate) else math.inf
        tolerance = PROOF_SHARE * state.tolerance(best if candidate else self._level)
        with state.clock.phase("adversary"):
            response = self.oracle.respond(x, effort, tolerance)
        self.work += 1
        if response.value == -math.inf:
            raise UnboundedError
        if response.value == math.inf:
            state.note_infeasible(response.worst_case().points)
        value = float((state.first.c * x).sum()) + response.value
        progress = self.master.add(cuts := state.eased(response.cuts, x), at)
        state.note_cuts(self.oracle.to_keep(cuts))
        if state.is_plan(x):
            exact = response.upper - response.value <= PROOF_SHARE * state.tolerance(value)
            state.offer(x, response, Effort.PROVE if exact else effort)
            if value < best:
                self.calibrate(x, value)
                if not exact and effort == Effort.SEARCH:
                    again, more = self.separate(at, x, Effort.BOUND)
                    return max(value, again), progress or more
        return value, progress

    def _separate_near(self, at: Relaxed, x: Floats) -> tuple[float, bool]:
        """Separate a little towards `inner` first, since degenerate duals give weak cuts."""
        if self.inner is not None and NUDGE:
            value, progress = self.separate(at, x + NUDGE * (self.inner - x))
            if progress and (value == math.inf or not self.state.is_plan(x)):
                return value, progress
        return self.separate(at, x)

    def _is_worth_separating(self) -> bool:
        """Once cuts at fractional plans gain little, only some nodes get any."""
        self._credit = min(self._credit + max((self._yield / RICH) ** 2, 0.1), 1.0)
        self._credit -= (is_worth := self._credit >= 1)
        return is_worth

    def calibrate(self, x: Floats, value: float) -> None:
        self._level = value
        size = float(np.abs(self.state.first.c * x).sum()) + abs(value)
        self.master.calibrate(size, min(0.02 * self.state.tolerance(value), 1e-4 * size))

    def prove(self, *, only_if_late: bool = False) -> bool:
        """Work on the proof of the best plan. False if there is nothing to do."""
        state = self.state
        if only_if_late and state.clock.share_used() < PROOF_TIME:
            return False
        if not (plan := state.candidate) or plan.effort == Effort.PROVE:
            return False
        self.separate(None, plan.x)  # newer scenarios may rule the plan out
        own, best = state.plans.get(plan.x.tobytes()), state.candidate
        if own and best and own.value <= best.value:  # by value, or tied plans would take turns
            self.separate(None, plan.x, Effort.PROVE)
        state.report("proof")
        return True

    def step_off_kink(self) -> None:
        """Take subgradient steps from the best plan, if the gap is still open.

        The master stops within rounding of the kink where a penalty begins, and that can be on the
        costly side. Each step is Polyak's, stretched so as to pass the kink.
        """
        state, first = self.state, self.state.first
        if (plan := state.candidate) is None or state.lower == -math.inf:
            return
        x, lower, upper = plan.x, *state.limits()
        for stretch in STRETCHES:
            if state.is_closed():
                return
            with state.clock.phase("adversary"):
                response = self.oracle.respond(
                    x, Effort.PROVE, PROOF_SHARE * state.tolerance(plan.value)
                )
            if not math.isfinite(response.value) or not state.is_plan(x):
                return
            state.offer(x, response, Effort.PROVE)
            on_x, on_aux, _ = response.cuts
            weights = (on_aux.clip(0.0) @ self.oracle.cost).clip(0.0, 1.0)
            slope = (first.c - weights @ on_x) * ~first.integer
            slope[np.where(slope > 0, x <= lower, x >= upper)] = 0.0
            if not slope.any():
                return
            excess = float(first.c @ x) + response.upper - state.lower
            step = stretch * min(excess, 1e6 * state.tolerance(plan.value)) / (slope @ slope)
            x = state.rounded(x - step * slope)

    def widen(self, relaxed: Relaxed) -> bool:
        """Widen the box, if the master was unbounded and was solved within one."""
        if relaxed.bound > -math.inf or not self.master.radius:
            return False
        if self.has_ray():
            raise UnboundedError
        return self.master.widen()

    def bound(self, node: Node, cutoff: float) -> None:
        """Raise the node's bound by the cuts that are there already."""
        self.master.restrict(node.lower, node.upper, node.basis)
        relaxed = self.master.solve(cutoff)
        node.bound, node.basis = max(node.bound, relaxed.bound), relaxed.basis

    def fix(self, node: Node) -> float:
        """Tighten a node that has just been cut, and return a lower bound on what it loses.

        That is only what cannot improve on the proven incumbent by more than the gap.
        """
        assert self.last is not None
        lower, upper, least = self.master.fixed_by_reduced_costs(self.last, self.state.closing())
        node.lower = np.append(lower, node.lower[len(lower) :])
        node.upper = np.append(upper, node.upper[len(upper) :])
        return least

    def choose(self, node: Node, values: Floats, cutoff: float) -> int:
        """Pick a fractional object, with strong branching on those without pseudo-costs."""
        for j in self.branching.untried(values, LOOK_AHEAD):
            for up in (False, True):
                child = node.child(int(j), values[j], up)
                self.bound(child, cutoff)
                self.learn(child, node.bound)
        chosen = self.branching.choose(values)
        assert chosen is not None
        return chosen

    def learn(self, node: Node, before: float) -> None:
        """Update the pseudo-cost of the branch that made the node."""
        if node.branch and math.isfinite(before):
            j, up, distance = node.branch
            reached = min(node.bound, self.state.upper, before + 0.1 * abs(before))
            self.branching.learn(j, up, max(reached - before, 0.0) / max(distance, 0.01))
        node.branch = None

    def cut(self, node: Node, cutoff: float, rounds: float) -> NodeOutcome:
        """Raise the node's bound towards `cutoff`, cutting a fractional plan `rounds` times."""
        master, state, integers = self.master, self.state, self.master.integers
        master.restrict(node.lower, node.upper, node.basis)
        while True:
            self.prove(only_if_late=True)
            self.last = relaxed = master.solve(cutoff)
            self.work += 0.2
            node.bound, node.basis = max(node.bound, relaxed.bound), relaxed.basis
            if node.bound >= cutoff:
                return NodeOutcome(node.lower, None)
            relaxed = relaxed._replace(x=master.with_gates_rounded(relaxed.x))
            values = np.clip(self.branching.objects @ relaxed.x[integers], node.lower, node.upper)
            chosen = self.branching.choose(values)
            if chosen is None:
                _, progress = self._separate_near(relaxed, state.rounded(relaxed.x))
                if not progress and not self.widen(relaxed):
                    # Rounding may be what lost the plan: a binary at 1e-7 can switch on a lot.
                    error = np.abs(values - np.round(values))[: len(integers)]
                    return NodeOutcome(values, int(error.argmax()) if error.any() else None)
            elif rounds <= 0 or not self._is_worth_separating():
                return NodeOutcome(values, chosen)
            else:
                value, progress = self._separate_near(relaxed, relaxed.x)
                gain = master.gain / state.tolerance(value) if value < math.inf else 1.0
                self._yield += 0.1 * (min(gain, 1.0) - self._yield)
                rounds -= 1 if value < math.inf else 0.25  # a feasibility cut counts for less
                if not progress or value - relaxed.bound <= CLOSE * state.tolerance(value):
                    return NodeOutcome(values, chosen)
