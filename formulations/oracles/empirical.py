"""The sample average, mixed with CVaR: the multi-cut L-shaped method."""

from copy import copy
from dataclasses import replace

import numpy as np

from gridhedge.formulations.oracles.aggregation import SamplePairs, totals_by
from gridhedge.formulations.oracles.base import Cuts, Effort, Response, SetOracle, feasibility_cuts
from gridhedge.formulations.recourse.evaluator import Recourse, add_blocks
from gridhedge.formulations.recourse.kept_bases import KeptBases
from gridhedge.formulations.results.result import WorstCase
from gridhedge.formulations.sets.sample_based import Empirical
from gridhedge.kernels.base.arrays import Floats
from gridhedge.kernels.recourse.lp import Batch, Sums

RECENT_WORST = 2
WORTH_SCREENING = 256  # pairs with cones, from which their LP relaxation goes first
WORTH_MERGING = 2e6  # the least work of a round, as `Clock.work` counts it


class EmpiricalOracle(SetOracle):
    """One variable for the mean cost of each group of pairs, and last one for the CVaR.

    CVaR ranks entire samples, so its cut spans all blocks.
    """

    stored_name = "SampleAdversary"
    has_extensive_form = True

    def __init__(self, recourse: Recourse, risk: Empirical) -> None:
        self.recourse, self.level = recourse, risk.cvar_level
        self.samples, self.weights = risk.samples[risk.weights > 0], risk.weights[risk.weights > 0]
        self.pairs = SamplePairs.of(recourse, self.samples, self.weights)
        self.mix = risk.cvar_weight if risk.cvar_level > 0 else 0.0
        means = [1 - self.mix] * self.pairs.groups if self.mix < 1 else []
        self.cost = np.array(means + [self.mix] * (self.mix > 0))
        self.lower = np.full(len(self.cost), -np.inf)
        self._may_merge = (
            not self.mix and self.pairs.can_merge() and recourse.blocks.is_convex_in_xi
        )
        self._merged: SamplePairs | None = None
        self._bases = KeptBases()
        self.has_cheap_rays = recourse.blocks.has_cones and len(self.pairs.block) >= WORTH_SCREENING
        self._coarse: Floats | None = None  # the original group of each, if these are finer
        self._recent_worst: list[int] = []  # for CVaR at level 1, the latest worst samples

    def respond(self, x: Floats, effort: Effort, tolerance: float) -> Response:
        if effort == Effort.SEARCH and self._recent_worst and (answer := self._by_recent_worst(x)):
            return answer
        if self.has_cheap_rays and (answer := self._by_relaxation(x)):
            return answer
        if effort == Effort.SEARCH and self._merged:
            batch, cuts = self._means(x, self._merged)
            if np.isfinite(batch.cost).all():
                value = float((self._merged.weight * batch.cost).sum())
                return Response(cuts, value, np.inf, lambda: WorstCase(self.samples, self.weights))
        pairs, aux = self.pairs, len(self.cost)
        before = self.recourse.clock.work
        batch, cuts = self._means(x, pairs, slopes=self._may_merge)
        is_quick = 0 < self.recourse.clock.work - before < WORTH_MERGING
        totals = add_blocks(batch.cost.reshape(len(self.samples), -1))
        sample = np.arange(len(pairs.block)) // len(self.recourse.blocks)
        if totals.max() == np.inf:
            rays, failed = feasibility_cuts(self.recourse, x, pairs.block, pairs.point, batch, aux)
            return Response.infeasible(rays.joined(cuts), self.samples[np.unique(sample[failed])])
        if self._may_merge:
            self._merged = None if is_quick else pairs.merged(batch.slopes)

        tail = tail_weights(totals, self.weights, self.level) if self.mix else 0 * self.weights
        weights = (1 - self.mix) * self.weights + self.mix * tail
        held = weights > 0

        def worst_case() -> WorstCase:
            return WorstCase(self.samples[held], weights[held])

        value = float((weights[held] * totals[held]).sum())
        if value == -np.inf:
            return Response.unbounded(x, aux, worst_case())
        if self.mix == self.level == 1 and len(self.samples) > RECENT_WORST:
            latest = dict.fromkeys([int(tail.argmax()), *self._recent_worst])
            self._recent_worst = list(latest)[:RECENT_WORST]
        if self.mix:
            own = np.flatnonzero(tail[sample])
            sums = Sums(0 * own, tail[sample[own]], 1)
            again = self.recourse.solve(x, pairs.block[own], pairs.point[own], sums=sums)
            cuts = cuts.joined(
                Cuts.tangents(x, (sums.share * again.cost).sum(), again.sums, np.eye(aux)[-1:])
            )
        gaps = totals_by(sample, batch.duality_gap)
        upper = value + (1 - self.mix) * float(self.weights @ gaps) + self.mix * gaps.max()
        return Response(cuts, value, upper, worst_case)

    def finer(self, groups: int) -> "EmpiricalOracle":
        """The sample average with about so many groups, and no merging."""
        own, pairs = copy(self), self.pairs
        parts = np.minimum(np.bincount(pairs.group), -(-groups // pairs.groups))
        order, rank = np.argsort(pairs.group, kind="stable"), np.empty(len(pairs.group), int)
        rank[order] = np.arange(len(order)) - np.searchsorted(
            pairs.group[order], pairs.group[order]
        )
        group = (np.cumsum(parts) - parts)[pairs.group] + rank % parts[pairs.group]
        own.pairs = replace(pairs, group=group, groups=int(parts.sum()))
        own.cost, own.lower = self.cost.repeat(parts), self.lower.repeat(parts)
        own._may_merge, own._merged, own._bases = False, None, self._bases.fresh()
        own._coarse = np.eye(pairs.groups).repeat(parts, axis=0)
        return own

    def to_keep(self, cuts: Cuts) -> Cuts:
        """A finer oracle adds up its cuts within each of the original groups that they cover."""
        if (coarse := self._coarse) is None:
            return cuts
        members = cuts.on_aux @ coarse
        is_whole = members.sum(axis=0) == coarse.sum(axis=0)
        is_ray, sums = ~members.any(axis=1), members.T[is_whole]
        rays = Cuts(cuts.on_x[is_ray], members[is_ray], cuts.bound[is_ray])
        return rays.joined(
            Cuts(sums @ cuts.on_x, np.eye(len(is_whole))[is_whole], sums @ cuts.bound)
        )

    def _by_relaxation(self, x: Floats) -> Response | None:
        """Feasibility cuts, if some pair is infeasible even without its cones."""
        pairs, recourse = self.pairs, self.recourse.without_cones
        batch = recourse.solve(x, pairs.block, pairs.point)
        if batch.cost.max() < np.inf:
            return None
        rays, failed = feasibility_cuts(
            recourse, x, pairs.block, pairs.point, batch, len(self.cost)
        )
        samples = self.samples[np.unique(failed // len(recourse.blocks))]
        return Response.infeasible(rays, samples) if len(rays.bound) else None

    def _by_recent_worst(self, x: Floats) -> Response | None:
        """A cut for each of the latest worst samples, or None if a cost is not finite."""
        samples = self.samples[self._recent_worst]
        owner = np.arange(len(samples)).repeat(len(self.recourse.blocks))
        sums = Sums(owner, np.ones(len(owner)), len(samples))
        batch = self.recourse.solve(x, *self.recourse.pairs(samples), sums=sums)
        if not np.isfinite(batch.cost).all():
            return None
        totals = totals_by(owner, batch.cost)
        cuts = Cuts.tangents(x, totals, batch.sums, np.ones((len(totals), 1)))
        worst = totals.argmax()
        return Response(
            cuts, totals[worst], np.inf, lambda: WorstCase(samples[[worst]], np.ones(1))
        )

    def _means(self, x: Floats, pairs: SamplePairs, slopes: bool = False) -> tuple[Batch, Cuts]:
        """Solve every pair, and cut the mean of each group whose costs are all finite."""
        sums = Sums(pairs.group, pairs.weight, pairs.groups)
        kept = self._bases if pairs is self.pairs else KeptBases()
        batch = self.recourse.solve(
            x, pairs.block, pairs.point, sums=sums, kept=kept, slopes=slopes
        )
        with np.errstate(invalid="ignore"):
            means = totals_by(pairs.group, pairs.weight * batch.cost)
        finite = np.flatnonzero(np.isfinite(means) & (self.mix < 1))
        on_aux = np.eye(len(self.cost))[finite]
        return batch, Cuts.tangents(x, means[finite], batch.sums[finite], on_aux)


def tail_weights(costs: Floats, weights: Floats, level: float) -> Floats:
    """The distribution whose mean is CVaR: the costliest 1 − level of the weight, rescaled."""
    order = np.argsort(-costs, kind="stable")
    tail = np.zeros(len(costs))
    if level == 1:
        tail[order[0]] = 1.0
    else:
        taken = np.diff(np.minimum(np.cumsum(weights[order]) / (1 - level), 1.0), prepend=0.0)
        tail[order] = np.where(taken > 1e-14, taken, 0.0)
    return tail
