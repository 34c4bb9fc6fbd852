"""The assets of a fixed plan over a run of real intervals, as the rows of one interval's LP.

They are the rows that the assets add to the planning model. Candidates that were not built drop
out, and so does any variable that the data fixes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridhedge.kernels.base.arrays import Floats, Ints, Mask, Sparse
from gridhedge.network.model.builder import Rows
from gridhedge.network.model.expression import ABSENT, Affine
from gridhedge.network.model.grid import Grid

NEGLIGIBLE = 1e-9  # a first-stage value that counts as 0


@dataclass(frozen=True, eq=False)
class Inputs:
    """A plan, and for each interval its period of the model and its parameters."""

    x: Floats
    period: Ints
    xi: Floats

    def products(self, terms: Affine) -> Floats:
        """The value of each term without its factor y, by interval."""
        by_period = terms.value * np.append(self.x, 1.0)[terms.x]
        values = by_period[self.period * (len(by_period) > 1)]
        values[:, terms.xi != ABSENT] *= self.xi[:, terms.xi[terms.xi != ABSENT]]
        return np.asarray(values)

    def constants(self, terms: Affine) -> Affine:
        """The terms without y, less those that the plan makes 0."""
        is_built = (np.abs(terms.value * np.append(self.x, 1.0)[terms.x]) > NEGLIGIBLE).any(axis=0)
        return terms.pick((terms.y == ABSENT) & is_built)

    def constant(self, terms: Affine) -> Floats:
        """Each expression at y = 0, by interval."""
        own = self.constants(terms)
        return np.asarray(self.products(own) @ _gather(own.row, own.size))


@dataclass(frozen=True, eq=False)
class Constraints:
    """now @ y[t] + before @ y[t − 1] ≥ least[t], or = for an `equality`."""

    now: Floats
    before: Floats
    least: Floats
    equality: Mask


class FixedPlan:
    """y has the `columns` of the model that are left to decide, between `lower` and `upper`.

    `rules` must hold. `limits`, such as that on imports, can be passed if nothing else helps.
    """

    def __init__(self, grid: Grid, inputs: Inputs) -> None:
        self.grid, self.inputs, model = grid, inputs, grid.model
        self._size = len(model.y_bounds[0])
        hard = [rows for rows in model.rows if rows.kind != "limit"]
        self.columns = np.flatnonzero(~self._unbuilt(hard))
        self._fixed, self._fixed_values = self.columns[:0], np.zeros((len(inputs.xi), 0))
        rules = self._constraints([(rows, None) for rows in hard])
        lower, upper = self._bounds(rules)
        is_fixed = (upper - lower <= NEGLIGIBLE).all(axis=0)
        self._fixed, self._fixed_values = self.columns[is_fixed], lower[:, is_fixed]
        self.columns = self.columns[~is_fixed]
        rules = self._constraints(
            [(rows, None) for rows in hard]
            + [(chain.rows, chain.before) for chain in model.chains if chain.periods.all()]
        )
        self.lower, self.upper = self._bounds(rules)
        is_row = (np.count_nonzero(rules.now, axis=1) > 1) | rules.before.any(axis=1)
        self.rules = _picked(rules, is_row)
        self.limits = [rows for rows in model.rows if rows.kind == "limit"]

    def coefficients(self, terms: Affine) -> Floats:
        """The coefficients of y in each expression, which are the same in every interval."""
        return np.asarray(self._matrix(terms)[:, self.columns].toarray())

    def constant(self, terms: Affine) -> Floats:
        """Each expression at y = 0, by interval."""
        fixed = self._fixed_values @ self._matrix(terms)[:, self._fixed].T
        return np.asarray(self.inputs.constant(terms) + fixed)

    def prices(self, terms: Affine) -> Floats:
        """The coefficients of y in one expression, by interval."""
        own = terms.pick(np.isin(terms.y, self.columns))
        place = np.searchsorted(self.columns, own.y)
        return np.asarray(self.inputs.products(own) @ _gather(place, len(self.columns)))

    def value(self, terms: Affine, y: Floats) -> Floats:
        """Each expression, by interval."""
        total = self.inputs.constant(terms)
        for columns, values in ((self.columns, y), (self._fixed, self._fixed_values)):
            own = terms.pick(np.isin(terms.y, columns))
            products = self.inputs.products(own) * values[:, np.searchsorted(columns, own.y)]
            total += products @ _gather(own.row, own.size)
        return total

    def _matrix(self, terms: Affine) -> Sparse:
        own = terms.pick(terms.y != ABSENT)
        return sparse.csr_array((own.value[0], (own.row, own.y)), (terms.size, self._size))

    def _unbuilt(self, blocks: list[Rows]) -> Mask:
        """The variables that rows without a constant force to 0."""
        lower, upper = self.grid.model.y_bounds
        parts = [sparse.csr_array((0, self._size))]
        for rows in blocks:
            bare = np.setdiff1d(np.arange(rows.terms.size), self.inputs.constants(rows.terms).row)
            parts += [
                sign * self._matrix(rows.terms)[bare] for sign in (1, -1)[: 1 + rows.equality]
            ]
        entries = sparse.vstack(parts).tocoo()
        row, column, value = entries.row, entries.col, entries.data
        can_fall, can_rise = lower < 0, upper > 0
        while True:
            helps = np.where(value > 0, can_rise[column], can_fall[column]) & (value != 0)
            is_alone = np.bincount(row, helps)[row] == helps  # no other variable can make up for it
            before = can_fall.sum() + can_rise.sum()
            can_fall[column[is_alone & (value > 0)]] = False
            can_rise[column[is_alone & (value < 0)]] = False
            if can_fall.sum() + can_rise.sum() == before:
                return np.asarray(~(can_fall | can_rise))

    def _constraints(self, blocks: list[tuple[Rows, Affine | None]]) -> Constraints:
        none = np.zeros((0, len(self.columns)))
        parts = [(none, none, np.zeros((0, len(self.inputs.xi))), np.zeros(0, bool))]
        for rows, before in blocks:
            now = self.coefficients(rows.terms)
            used = np.flatnonzero(now.any(axis=1))
            earlier = 0 * now if before is None else self.coefficients(before)
            least = -self.constant(rows.terms[used]).T
            parts.append((now[used], earlier[used], least, np.full(len(used), rows.equality)))
        now, earlier, least, equality = map(np.concatenate, zip(*parts, strict=True))
        return Constraints(now, earlier, least.T, equality)

    def _bounds(self, rules: Constraints) -> tuple[Floats, Floats]:
        """From the rows with one variable. A load that feeds in leaves nothing to shed."""
        count = len(self.inputs.xi)
        lower, upper = (np.tile(own[self.columns], (count, 1)) for own in self.grid.model.y_bounds)
        single = (np.count_nonzero(rules.now, axis=1) == 1) & ~rules.before.any(axis=1)
        for row, column in zip(*np.nonzero(rules.now * single[:, None]), strict=True):
            value = rules.now[row, column]
            bound = rules.least[:, row] / value
            if value > 0 or rules.equality[row]:
                lower[:, column] = np.maximum(lower[:, column], bound)
            if value < 0 or rules.equality[row]:
                upper[:, column] = np.minimum(upper[:, column], bound)
        return lower, np.maximum(lower, upper)


def _picked(rules: Constraints, rows: Mask) -> Constraints:
    return Constraints(
        rules.now[rows], rules.before[rows], rules.least[:, rows], rules.equality[rows]
    )


def _gather(place: Ints, size: int) -> Sparse:
    """The matrix that adds term k into `place[k]`."""
    count = len(place)
    return sparse.csr_array((np.ones(count), place, np.arange(count + 1)), (count, size))
