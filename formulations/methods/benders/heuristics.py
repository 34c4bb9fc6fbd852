"""Primal heuristics: diving from a node, then a local search that adds, drops and swaps.

Each trial is a node with its integers fixed. So the cut pool rules out most trials without the
oracle, and those that reach it leave cuts for the tree.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from gridhedge.formulations.methods.benders.branching import FRACTIONAL
from gridhedge.formulations.methods.benders.nodes import Node, Separator
from gridhedge.formulations.model.two_stage import FirstStage
from gridhedge.kernels.base.arrays import Floats

GAIN = 0.05  # of the gap: the least improvement worth a step
PATIENCE = 40.0  # work spent on steps since the last that gained as much as the gap
FAR = 4.0  # gaps above the best plan at which a dive is given up
DEAD_ENDS = 12  # after which a dive is given up
ADDITIONS = 3  # tried for each plan, and for each plan with one unit dropped


class LocalSearch:
    def __init__(self, separator: Separator, root: Node) -> None:
        self.separator, self.lower, self.upper = separator, root.lower, root.upper
        self.count = len(separator.master.integers)
        self.stakes = _stakes(separator.master.first)[separator.master.integers]
        self._rules = itertools.cycle([self._by_stake, self._by_bound])
        self.schedule = separator.master.first.schedule[separator.master.integers]
        self.work = 0.0
        self._tried: set[bytes] = set()

    def start_from(self, node: Node, values: Floats) -> None:
        """Search from a node whose LP gave the objects these values."""
        separator, state = self.separator, self.separator.state
        before = separator.work
        best = candidate.value if (candidate := state.candidate) else math.inf
        root = Node(-math.inf, self.lower, self.upper, node.basis)
        integers = self._dive(root, values, best + FAR * state.tolerance(best))
        value = math.inf if integers is None else self._try(integers, math.inf)
        patience = separator.work + PATIENCE
        while integers is not None and value < math.inf:
            for other in self._neighbours(integers):
                if separator.work > patience or state.is_closed():
                    integers = None
                    break
                if (found := self._try(other, value)) < value:
                    if found < best - state.tolerance(best):
                        best, patience = found, separator.work + PATIENCE
                    integers, value = other, found
                    break
            else:
                break
        self.work += separator.work - before

    def repair(self, x: Floats) -> None:
        """Keep the investments of a plan that has no feasible recourse, and add to them."""
        node = self._released(x[self.separator.master.integers])
        values = self.separator.cut(node, math.inf, 8).values
        if node.bound < math.inf and (found := self._dive(node, values, math.inf)) is not None:
            self._try(found, math.inf)

    def _near(self, node: Node, values: Floats) -> Node:
        """Rule out whatever costs something and is not used in `values`.

        Cuts overrate the columns that were 0 where they were made, and so mislead a dive.
        """
        own, upper = slice(self.count), node.upper.copy()
        costs = self.separator.master.first.c[self.separator.master.integers]
        unused = (values[own] <= self.lower[own] + FRACTIONAL) & (costs > 0)
        upper[own][unused] = self.lower[own][unused]
        return Node(-math.inf, node.lower, upper, node.basis)

    def _dive(self, node: Node, values: Floats, cutoff: float) -> Floats | None:
        """Branch until no fraction is left.

        At a dead end, keep what has been built but let the LP add anything again. If that does not
        help, go back to the last open choice.
        """
        rule, failures = next(self._rules), 0
        waiting: list[Node] = []
        seen: set[bytes] = set()
        node = self._near(node, values)
        while failures < DEAD_ENDS and len(waiting) < 4 * self.count:
            if self.separator.branching.choose(values) is None:
                return np.round(values[: self.count]) + 0.0
            children, released = rule(node, values), self._released(node.lower)
            waiting += [released, *children]
            while waiting:
                node = waiting.pop()
                if node.bound < cutoff:
                    values = self.separator.cut(node, cutoff, 3 if node is released else 1).values
                if node.bound < cutoff:
                    break
                failures += node is released or all(node is not child for child in children)
            else:
                break
            if node is released and values.tobytes() in seen:
                break
            if node is released:
                seen.add(values.tobytes())
                node, failures = self._near(node, values), failures + 1
            waiting = [other for other in waiting if other is not released]
        return None

    def _released(self, built: Floats) -> Node:
        """The plans that have built at least this much, with any schedule."""
        lower = self.lower.copy()
        lower[: self.count] = np.where(self.schedule, lower[: self.count], built[: self.count])
        return Node(-math.inf, lower, self.upper)

    def _by_bound(self, node: Node, values: Floats) -> list[Node]:
        """Branch as the tree would, and take first the side whose LP costs less."""
        chosen = self.separator.choose(node, values, math.inf)
        children = [node.child(chosen, values[chosen], up) for up in (False, True)]
        for child in children:
            self.separator.bound(child, math.inf)
        return sorted(children, reverse=True)

    def _by_stake(self, node: Node, values: Floats) -> list[Node]:
        """Round up the costliest fraction, which leaves slack for the rest."""
        part = values[: self.count] % 1
        part[np.minimum(part, 1 - part) <= FRACTIONAL] = 0.0
        if not part.any():
            return self._by_bound(node, values)
        chosen = int(np.argmax(part * self.stakes))
        children = [node.child(chosen, values[chosen], up) for up in (False, True)]
        if self.schedule[chosen] and np.count_nonzero(part) > 2:
            # Periods hardly interact, so round the clearer half of all settings at once.
            error = np.abs(part - np.round(part))
            own = np.flatnonzero(self.schedule & (part > 0) & (error <= np.median(error[part > 0])))
            children.append(Node(node.bound, node.lower.copy(), node.upper.copy(), node.basis))
            children[-1].lower[own] = children[-1].upper[own] = np.round(values[own])
        return children

    def _try(self, integers: Floats, best: float) -> float:
        """The least cost with these integers, or inf if that does not improve on `best`."""
        if integers.tobytes() in self._tried:
            return math.inf
        self._tried.add(integers.tobytes())
        values = self.separator.branching.objects @ integers
        node = Node(-math.inf, values, values)
        cutoff = best - GAIN * self.separator.state.tolerance(best)
        self.separator.cut(node, cutoff, 0)
        return node.bound if -math.inf < node.bound < cutoff else math.inf

    def _neighbours(self, integers: Floats) -> Iterator[Floats]:
        def changed(plan: Floats, j: int | np.integer, step: int) -> Floats:
            other = plan.copy()
            other[j] += step
            return other

        held = np.flatnonzero((integers > self.lower[: self.count]) & ~self.schedule)
        dropped = [changed(integers, j, -1) for j in held]
        yield from dropped
        for j, rest in zip(held, dropped, strict=True):
            similar = self.separator.branching.similar.get(int(j), ())
            yield from (changed(rest, k, 1) for k in similar if rest[k] < self.upper[k])
        for base in (integers, *dropped):  # add what the LP wants most on top of these
            node = Node(-math.inf, np.append(base, self.lower[self.count :]), self.upper)
            values = self.separator.cut(node, math.inf, 1).values
            wanted = (values[: self.count] - base) * self.stakes
            best = np.argsort(-wanted)[:ADDITIONS]
            yield from (changed(base, k, 1) for k in best if wanted[k] > 0)


def _stakes(first: FirstStage) -> Floats:
    """Each column's cost, and that of the columns that it bounds, as a site does its units.

    Rounding the units first would commit to more sites than the constraints may allow.
    """
    stakes: Floats = np.abs(first.c) + 1e-6 * np.abs(first.c).max(initial=0.0) + 1e-300
    pairs = first.A[np.diff(first.A.indptr) == 2]
    column, value = pairs.indices.reshape(-1, 2), pairs.data.reshape(-1, 2)
    for gate, gated in ((0, 1), (1, 0)):
        room = -value[:, gate] / value[:, gated]
        np.add.at(
            stakes, column[room > 1, gate], (room * np.abs(first.c[column[:, gated]]))[room > 1]
        )
    return stakes
