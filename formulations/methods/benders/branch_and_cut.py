"""Benders branch-and-cut: in-out stabilisation at the root, then one tree that adds cuts.

Re-solving an integer master after each round of cuts repeats almost all of its search. Here the
oracle also separates the nodes' fractional solutions, and all nodes share one cut pool.
"""

import heapq
import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from gridhedge.formulations.methods.benders.branching import Branching
from gridhedge.formulations.methods.benders.heuristics import LocalSearch
from gridhedge.formulations.methods.benders.integer_master import (
    FEW_FREE,
    Neighbourhood,
    NoIntegerPlan,
    solve_integer_master,
)
from gridhedge.formulations.methods.benders.nodes import PROOF_SHARE, Node, NodeOutcome, Separator
from gridhedge.formulations.methods.bounds import SearchState
from gridhedge.formulations.methods.stalling import Alternative, Watch
from gridhedge.formulations.results.result import Status
from gridhedge.kernels.base.arrays import Floats

PROBES = 16  # random roundings, whose cuts show which columns are alike
VERTEX_TRIES = 3  # infeasible master solutions, after which an interior point is tried
STEP = 0.5  # from the core point towards the master's solution
WARM_STEP = 0.25  # the same from a warm start, whose cuts are mostly needed close by
ROUNDS = 2  # of cuts at a fractional node
HEURISTIC_SHARE = 0.25  # of all work
PATIENCE = 0.3  # seconds without progress
FEW_INTEGERS = 64  # of a master that a general solver takes in little time


class _Fallbacks:
    """Gives other methods a turn whenever the search stalls."""

    def __init__(self, state: SearchState, alternatives: Sequence[Alternative]) -> None:
        self.state, self.alternatives = state, list(alternatives)
        self._watch = Watch(state, PATIENCE)

    def excuse(self) -> None:
        """The time of a proof is no stall, even if it has widened the gap."""
        self._watch.is_stalled()
        self._watch.reset()

    def check(self, is_stuck: bool = False) -> None:
        if is_stuck or self._watch.is_stalled():
            rate = self._watch.rate()
            for own in self.alternatives:
                if not self.state.is_closed():
                    own.take_turn(self.state, rate, is_stuck)
            self._watch.reset()


def search(
    separator: Separator, solver: str, threads: int, alternatives: Sequence[Alternative] = ()
) -> Status:
    """Search until the bounds close or cannot move. Returns INFEASIBLE, or else APPROXIMATE."""
    state, fallbacks = separator.state, _Fallbacks(separator.state, alternatives)
    if (core := _relax(separator, fallbacks)) is not None:
        if state.is_closed():
            return Status.APPROXIMATE
        root = _root(separator, core)
        near = Neighbourhood(separator, root, solver, threads)
        if count := len(separator.master.integers):
            by_milp = partial(solve_integer_master, separator, root, solver, threads)
            share = 0.25 if count <= FEW_INTEGERS else 0.05
            fallbacks.alternatives.append(Alternative(by_milp, share))
            if count > FEW_FREE:
                fallbacks.alternatives.insert(0, Alternative(near.search, 0.1, without_plan=0.5))
        with suppress(NoIntegerPlan):
            if _branch(separator, root, fallbacks, near):
                return Status.APPROXIMATE
    return Status.APPROXIMATE if state.incumbent else Status.INFEASIBLE


def _relax(separator: Separator, fallbacks: _Fallbacks) -> Floats | None:
    """Solve the root relaxation with the in-out stabilisation of Ben-Ameur and Neto.

    Cuts are separated between the master's solution and the core point, which is the best point so
    far. Returns the core point, or None if the relaxation is infeasible.
    """
    state, master = separator.state, separator.master
    core: Floats | None = None
    best, usual, last, misses = math.inf, STEP, -math.inf, 0
    if (plan := state.candidate) and plan.x.tobytes() == state.preferred:
        core, best, usual = plan.x, plan.value, WARM_STEP
        separator.calibrate(core, best)
    step = usual
    while True:
        separator.prove(only_if_late=True)
        relaxed = master.solve()
        if relaxed.bound == math.inf:
            return None
        state.report("relaxation", relaxed.bound)
        fallbacks.check()
        wanted = 1e-3 * abs(best) if len(master.integers) else 0.5 * state.tolerance(best)
        if core is not None and (best - relaxed.bound <= wanted or state.is_closed()):
            return core
        between = [] if core is None or step == 1 else [core + step * (relaxed.x - core)]
        misses += core is None
        if core is None and misses > VERTEX_TRIES and (inner := master.interior()) is not None:
            between = [inner]  # the master's vertices stay infeasible, and give shallow cuts
        for x in (*between, relaxed.x):
            value, progress = separator.separate(relaxed, x)
            if value < best:
                separator.inner = x if separator.inner is None else separator.inner
                core, best = x, value
                separator.calibrate(x, value)
            if progress:
                break
        else:
            if not separator.widen(relaxed):
                return relaxed.x if core is None else core
        step, last = min(step + 0.1, 1.0) if relaxed.bound <= last else usual, relaxed.bound
        if separator.oracle.has_cheap_rays and x is relaxed.x and value == math.inf:
            step = 1.0  # only feasibility cuts are missing


def _root(separator: Separator, core: Floats) -> Node:
    """Choose what to branch on, from the cuts near some roundings of `core`."""
    master, state, integers = separator.master, separator.state, separator.master.integers
    rng, start = np.random.default_rng(0), len(master.cuts())
    for _ in range(min(PROBES, len(integers) // 2)):
        x = core.copy()
        x[integers] = np.floor(x[integers] + rng.random(len(integers)))
        separator.separate(None, 0.9 * state.rounded(x) + 0.1 * core)
    separator.branching = Branching(
        master.first.c[integers], master.cuts()[start:], master.first.schedule[integers]
    )
    master.branch_on(separator.branching.sums)
    lower, upper = (separator.branching.objects @ side[integers] for side in state.limits())
    return Node(state.lower, lower, upper)


def _branch(separator: Separator, root: Node, fallbacks: _Fallbacks, near: Neighbourhood) -> bool:
    """Best-first search. False if every node is infeasible.

    A node is never pruned by its bound, since a proof may yet show that the best plan costs more.
    """
    state, local = separator.state, LocalSearch(separator, root)
    nodes, settled = [root], math.inf  # the least bound of the nodes that nothing can raise
    dropped = math.inf  # and that of the parts that reduced costs have ruled out
    if state.preferred and not state.plans and local.count:
        local.repair(np.frombuffer(state.preferred))
    while not state.is_closed():
        cutoff = _cutoff(state)
        if not nodes or nodes[0].bound >= cutoff:
            if separator.prove():
                fallbacks.excuse()
                continue
            if settled < math.inf:
                separator.step_off_kink()
                fallbacks.check(is_stuck=True)
            return bool(nodes) or min(settled, dropped) < math.inf
        node = heapq.heappop(nodes)
        found, lost = _expand(separator, node, cutoff, near)
        dropped = min(dropped, lost)
        if found.chosen is not None:
            for up in (False, True):
                heapq.heappush(nodes, node.child(found.chosen, found.values[found.chosen], up))
        elif node.bound < min(cutoff, _cutoff(state)):
            settled = min(settled, node.bound)
        elif node.bound < math.inf:
            heapq.heappush(nodes, node)
        if (lower := min(nodes[0].bound if nodes else math.inf, settled, dropped)) < math.inf:
            state.report("tree", lower)
        if found.chosen is not None and local.work <= HEURISTIC_SHARE * separator.work:
            local.start_from(node, found.values)
            state.report("heuristic")
        fallbacks.check()
    return True


def _cutoff(state: SearchState) -> float:
    """The bound from which a node need not be expanded."""
    if (candidate := state.candidate) is None:
        return math.inf
    if (closing := state.closing()) <= candidate.value:
        return closing
    return candidate.value - (1 - PROOF_SHARE) * state.tolerance(candidate.value)


def _expand(
    separator: Separator, node: Node, cutoff: float, near: Neighbourhood
) -> tuple[NodeOutcome, float]:
    """Add cuts at a node, and choose what to branch on. Also returns the bound from `fix`."""
    before = node.bound
    found = separator.cut(node, cutoff, ROUNDS)
    separator.learn(node, before)
    if found.chosen is None or separator.branching.choose(found.values) is None:
        return found, math.inf
    near.note()
    lost = separator.fix(node)
    return found._replace(chosen=separator.choose(node, found.values, cutoff)), lost
