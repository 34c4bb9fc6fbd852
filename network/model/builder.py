"""Named variables and constraints of one period, repeated over all and made into a `TwoStage`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from gridhedge.formulations.model.two_stage import Linking, Period, Products, TwoStage
from gridhedge.kernels.base.arrays import Floats, Ints, Mask, Sparse
from gridhedge.network.model.expression import ABSENT, Affine

# A row is hard physics or logic, which is never relaxed; an asset's capability; or a network limit.
Kind = Literal["physics", "asset", "limit"]


@dataclass(frozen=True, eq=False)
class Candidates:
    """First-stage variables: one for each place at which some of an asset may be built."""

    asset: str
    places: Sequence[str]
    columns: Ints
    size: Floats  # what one unit of the column builds
    unit: str
    cost: Floats  # of one unit, over the periods
    most: Floats
    integer: bool
    least: float
    schedule: bool = False


@dataclass(frozen=True, eq=False)
class Rows:
    """terms ≥ 0, or = 0. Row i reads as `name`, then `places[i]`."""

    name: str
    places: Sequence[str]
    terms: Affine
    equality: bool
    kind: Kind
    unit: str = "MW"
    cone: int = 0  # if set, each run of so many rows lies in a second-order cone instead


@dataclass(frozen=True, eq=False)
class Links:
    """Row i is  constant + Σ_t weights[i, t] × (the one expression of `rows` in period t) ≥ 0."""

    rows: Rows
    weights: Floats
    constant: Floats


@dataclass(frozen=True, eq=False)
class Chain:
    """Rows in the flagged `periods` only, to which `before` adds its value one period earlier."""

    rows: Rows
    periods: Mask
    before: Affine | None


class Builder:
    """A model under construction. Costs are sums over the periods, with their weights.

    Period t follows the schedules' setting number `planned[t]`, which is t unless that is given.
    """

    def __init__(self, weights: Floats, planned: Ints | None = None) -> None:
        self.weights = weights
        self.planned = np.arange(len(weights)) if planned is None else planned
        self.candidates: list[Candidates] = []
        self.rows: list[Rows] = []
        self.limits: list[Rows] = []
        self.links: list[Links] = []
        self.chains: list[Chain] = []
        self.non_negative: list[Rows] = []  # the named constraints y ≥ 0
        self.costs: dict[str, Affine] = {}
        self.slack: dict[str, Affine] = {}
        self._y_lower, self._y_upper = np.zeros(0), np.zeros(0)
        self._x_size = 0

    def build(
        self,
        asset: str,
        places: Sequence[str],
        *,
        size: Any,
        unit: str,
        cost: Any,
        least: float = 0.0,
        most: Any = 1,
        integer: bool = True,
    ) -> Affine:
        """Add a first-stage (investment) variable for each place, from `least` to `most`."""
        ones = np.ones(len(places))
        columns = self._x_size + np.arange(len(places))
        self._x_size += len(places)
        self.candidates.append(
            Candidates(
                asset, places, columns, size * ones, unit, cost * ones, most * ones, integer, least
            )
        )
        return Affine.of(len(places), x=columns)

    def operate(
        self,
        size: int,
        lower: Any = 0.0,
        upper: Any = np.inf,
        *,
        name: str = "",
        places: Sequence[str] = (),
    ) -> Affine:
        """Add `size` second-stage (recourse) variables to every period.

        A bound that can cause infeasibility belongs in `require`, so that a diagnosis can name it.
        `name` and `places` serve to report a decision rule that goes below 0.
        """
        columns = len(self._y_lower) + np.arange(size)
        self._y_lower = np.append(self._y_lower, np.broadcast_to(lower, size))
        self._y_upper = np.append(self._y_upper, np.broadcast_to(upper, size))
        terms = Affine.of(size, y=columns)
        if name:
            self.non_negative.append(Rows(f"{name} below 0", places, terms, False, "asset"))
        return terms

    @property
    def y_bounds(self) -> tuple[Floats, Floats]:
        return self._y_lower, self._y_upper

    def schedule(
        self, asset: str, most: int, places: Sequence[str] = ("",)
    ) -> tuple[Affine, Affine]:
        """Add a first-stage integer setting, from 0 to `most`, for each place and period.

        Returns the current period's settings, and all of them, place by place.
        """
        each = np.repeat(places, self.planned[-1] + 1).tolist()
        settings = self.build(asset, each, size=0.0, unit="", cost=0.0, most=most)
        self.candidates[-1] = replace(self.candidates[-1], schedule=True)
        now = settings.x.reshape(len(places), -1).T[self.planned]
        return Affine.of(len(places), x=now), settings

    def require(
        self,
        name: str,
        places: Sequence[str],
        terms: Affine,
        *,
        zero: bool = False,
        kind: Kind = "asset",
        unit: str = "MW",
    ) -> None:
        """Add the constraints terms ≥ 0, or with `zero` terms = 0, to every period."""
        assert len(places) == terms.size
        self.rows.append(Rows(name, places, terms, zero, "physics" if zero else kind, unit))

    def cone(self, name: str, places: Sequence[str], bound: Affine, *parts: Affine) -> None:
        """Add the second-order cone constraint  ‖parts‖ ≤ bound  at each place."""
        size, first = 1 + len(parts), np.arange(len(places)) * (1 + len(parts))
        rows = [own.to(first + k, size * len(places)) for k, own in enumerate((bound, *parts))]
        each = np.repeat(places, size).tolist()
        self.rows.append(Rows(name, each, Affine.joined(rows), False, "physics", cone=size))

    def chain(
        self,
        name: str,
        places: Sequence[str],
        periods: Mask,
        now: Affine,
        before: Affine | None,
        *,
        zero: bool = False,
        unit: str = "MW",
    ) -> None:
        """Add intertemporal constraints, as in `Chain`. They must not depend on ξ."""
        assert all(np.all(terms.xi == ABSENT) for terms in (now, before) if terms)
        self.chains.append(Chain(Rows(name, places, now, zero, "asset", unit), periods, before))

    def limit(self, name: str, places: Sequence[str], terms: Affine, kind: Kind = "asset") -> None:
        """Add the first-stage constraints terms ≥ 0, which depend on x alone."""
        self.limits.append(Rows(name, places, terms, False, kind))

    def link(
        self, name: str, places: Sequence[str], terms: Affine, weights: Floats, constant: Floats
    ) -> None:
        """Add constraints that sum over periods, as in `Links`. The terms depend on y alone."""
        assert np.all((terms.y != ABSENT) & (terms.x == ABSENT) & (terms.xi == ABSENT))
        self.links.append(Links(Rows(name, places, terms, False, "limit"), weights, constant))

    def pay(self, part: str, terms: Affine) -> None:
        """Add a cost, linear in y, to every period."""
        self.costs[part] = self.costs.get(part, Affine.zero(1)) + terms.total()

    def pay_for_slack(self, part: str, amount: Affine, price: float) -> None:
        """Penalise a slack variable, such as load shedding, and have its amount reported."""
        self.pay(part, price * amount)
        self.slack[part] = self.slack.get(part, Affine.zero(1)) + amount.total()

    def soften(self, part: str, price: float, *, limits: bool = False) -> None:
        """Add penalised slack to each row that depends on ξ, so that every scenario is feasible.

        With `limits`, add it to the network's limits instead.
        """
        for i, rows in enumerate(self.rows):
            present = (rows.terms.xi != ABSENT) & rows.terms.value.any(axis=0)
            softened = np.unique(rows.terms.row[present])
            if limits:
                softened = np.arange(rows.terms.size * (rows.kind == "limit"))
            for sign in (1, -1) if rows.equality else (1,):
                slack = self.operate(len(softened))
                terms = self.rows[i].terms + sign * slack.to(softened, rows.terms.size)
                self.rows[i] = replace(rows, terms=terms)
                self.pay_for_slack(part, slack, price)

    def problem(self, width: int, stages: Floats | None = None) -> TwoStage:
        """Assemble the problem, with `width` uncertain parameters in each period.

        `stages` gives each period's stage, for non-anticipativity. The linking rows are the
        `links` and then the `chains`.
        """
        rows, cost = _stacked(self.rows), sum(self.costs.values(), Affine.zero(1))
        m, n = rows.size, len(self._y_lower)
        y, x, xi = rows.y != ABSENT, rows.x[0] != ABSENT, rows.xi != ABSENT
        assert not np.any(y & (x | xi))
        assert np.all((cost.y != ABSENT) & (cost.x == ABSENT))

        def matrix(value: Floats, row: Ints, column: Ints, shape: tuple[int, int]) -> Sparse:
            return sparse.csr_array((value, (row, column)), shape=shape)

        makers: dict[str, tuple[Affine, Callable[[Affine, Ints, Floats], Any]]] = {
            "d": (cost.pick(cost.xi == ABSENT), lambda t, _, v: np.bincount(t.y, v, n)),
            "D": (cost.pick(cost.xi != ABSENT), lambda t, _, v: matrix(v, t.y, t.xi, (n, width))),
            "e": (rows.pick(~(y | x | xi)), lambda t, _, v: np.bincount(t.row, v, m)),
            "E": (rows.pick(x & ~xi), lambda t, j, v: matrix(v, t.row, j, (m, self._x_size))),
            "F": (rows.pick(y), lambda t, _, v: matrix(v, t.row, t.y, (m, n))),
            "G": (rows.pick(xi & ~x), lambda t, _, v: matrix(-v, t.row, t.xi, (m, width))),
            "Gx": (rows.pick(xi & x), lambda t, j, v: Products(t.row, j, t.xi, -v)),
        }
        shared, overrides = {}, {}
        for name, (terms, make) in makers.items():
            columns, values = np.broadcast_arrays(terms.x, terms.value)
            shared[name] = make(terms, columns[0], values[0])
            if np.any(columns != columns[0]) or np.any(values != values[0]):
                overrides[name] = [make(terms, *own) for own in zip(columns, values, strict=True)]

        def first_stage(field: str) -> Any:
            parts = [np.broadcast_to(getattr(c, field), len(c.places)) for c in self.candidates]
            return np.concatenate([np.zeros(0), *parts])

        limits, ends = _stacked(self.limits), np.cumsum([own.terms.size for own in self.rows])
        on_x = limits.pick(limits.x[0] != ABSENT)
        constant = limits.pick(limits.x[0] == ABSENT)
        return TwoStage.from_efg(
            c=first_stage("cost"),
            x_bounds=(first_stage("least"), first_stage("most")),
            integrality=first_stage("integer"),
            schedule=first_stage("schedule"),
            linking=self._linking(),
            y_stage=None if stages is None else stages.repeat(n),
            xi_stage=None if stages is None else stages.repeat(width),
            constraints=(
                matrix(on_x.value[0], on_x.row, on_x.x[0], (limits.size, self._x_size)),
                -np.bincount(constant.row, constant.value[0], limits.size),
                np.inf,
            ),
            equality=np.concatenate([np.full(r.terms.size, r.equality) for r in self.rows]),
            cones=[
                group
                for own, end in zip(self.rows, ends, strict=True)
                if own.cone
                for group in np.arange(end - own.terms.size, end).reshape(-1, own.cone)
            ],
            y_bounds=self.y_bounds,
            periods=[
                Period(weight=weight, **{name: each[t] for name, each in overrides.items()})
                for t, weight in enumerate(self.weights)
            ],
            **shared,
        )

    def without_links(self, problem: TwoStage) -> TwoStage:
        """The assembled `problem`, with only the `chains` as its linking rows."""
        if (linking := problem.linking) is None:
            return problem
        rest = slice(sum(len(own.weights) for own in self.links), None)
        chains = Linking(**{name: part[rest] for name, part in vars(linking).items()})
        return problem.changed(linking=chains if len(chains.e) else None)

    def _linking(self) -> Linking | None:
        parts, equality = [], []
        for own in self.links:
            row, period = np.nonzero(own.weights)
            size = len(own.weights)
            summed = self._across(own.rows.terms, row, period, own.weights[row, period], size)
            parts.append(summed + own.constant)
            equality += [False] * size
        for chain in self.chains:
            period, size = np.flatnonzero(chain.periods), chain.rows.terms.size
            first, ones = size * np.arange(len(period)), np.ones(len(period))
            total = size * len(period)
            parts.append(self._across(chain.rows.terms, first, period, ones, total))
            if chain.before:
                parts[-1] += self._across(chain.before, first, period - 1, ones, total)
            equality += [chain.rows.equality] * total
        if not equality:
            return None
        rows = _end_to_end(parts)
        y, x = rows.pick(rows.y != ABSENT), rows.pick(rows.x[0] != ABSENT)
        constant = rows.pick((rows.y == ABSENT) & (rows.x[0] == ABSENT))
        return Linking(
            F=sparse.csr_array(
                (y.value[0], (y.row, y.y)), (rows.size, len(self._y_lower) * len(self.weights))
            ),
            E=sparse.csr_array((x.value[0], (x.row, x.x[0])), (rows.size, self._x_size)),
            e=np.bincount(constant.row, constant.value[0], rows.size),
            equality=equality,
        )

    def _across(
        self, terms: Affine, first: Ints, period: Ints, weight: Floats, size: int
    ) -> Affine:
        """Add weight[k] × the terms of period[k] to the rows from first[k], over all periods' y."""
        shape = len(self.weights), len(terms.y)
        x = np.broadcast_to(terms.x, shape)[period]
        value = weight[:, None] * np.broadcast_to(terms.value, shape)[period]
        y = np.where(
            terms.y == ABSENT, ABSENT, len(self._y_lower) * period[:, None] + terms.y
        ).ravel()
        row = (first[:, None] + terms.row).ravel()
        return Affine(size, row, y, x.reshape(1, -1), np.full(len(y), ABSENT), value.reshape(1, -1))


def _stacked(blocks: list[Rows]) -> Affine:
    return _end_to_end([rows.terms for rows in blocks])


def _end_to_end(parts: list[Affine]) -> Affine:
    ends = np.cumsum([0, *(terms.size for terms in parts)])
    placed = (
        terms.to(np.arange(start, end), ends[-1])
        for terms, start, end in zip(parts, ends[:-1], ends[1:], strict=True)
    )
    return Affine.joined([Affine.zero(ends[-1]), *placed])
