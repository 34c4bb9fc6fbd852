"""Single-shot counterparts: one program that holds a copy of the recourse for every scenario."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gridhedge.formulations.adversaries.base import Adversary, Effort
from gridhedge.formulations.assembly import Assembly, typical_size
from gridhedge.formulations.blocks import Blocks, find_blocks
from gridhedge.formulations.clock import finished
from gridhedge.formulations.copies import copies, power_of_two
from gridhedge.formulations.derived import far_directions, far_samples
from gridhedge.formulations.distributions import Empirical, Wasserstein
from gridhedge.formulations.prices.counterpart import worst_prices
from gridhedge.formulations.problem import TwoStage
from gridhedge.formulations.record import ABSOLUTE_GAP, Record
from gridhedge.formulations.region import Region
from gridhedge.formulations.result import Status
from gridhedge.kernels.arrays import Floats, Ints
from gridhedge.kernels.pooled import cost_unit
from gridhedge.kernels.solvers import Outcome, Program, Session, Solution, tolerances

MOST_MOVES = 100_000  # copies in the counterpart of a Wasserstein ball over a box
LOADING = 5e6  # entries that a solver takes in a second, during which it cannot be stopped
TIGHT = tolerances(1e-9)


@dataclass(frozen=True, eq=False)
class Counterpart:
    """A program whose first columns are x, and whose objective times `unit` is the problem's.

    If it is infeasible, no plan serves all of `points()`.
    """

    program: Program
    unit: float
    points: Callable[[], Floats]
    recourse: tuple[slice, slice]  # the columns and the rows of its copies


def counterpart(
    problem: TwoStage, blocks: Blocks, risk: Empirical | Wasserstein | Region
) -> Counterpart:
    """In a `Region`, only prices may move."""
    if isinstance(risk, Region):
        point = risk.nominal
        single = worst_prices(blocks, problem._first, risk, point, 0 * point)
        return Counterpart(single.program, single.unit, lambda: point[None], single.recourse)
    samples, weights = risk.samples[risk.weights > 0], risk.weights[risk.weights > 0]
    block = np.tile(np.arange(len(blocks)), len(samples))
    sample = np.arange(len(block)) // len(blocks)
    points = blocks.split(samples).reshape(len(block), blocks.width)
    nominal = copies(blocks, block, points)
    # Costs of about 1 keep a solver's absolute tolerances meaningful for any number of samples.
    costs = np.append(problem._first.c, nominal.costs.data * weights.mean())
    unit = float(power_of_two(cost_unit(costs)))
    money = typical_size(nominal.costs.data)  # the unit of the variables that stand for costs
    program = Assembly()
    x = program.first_stage(problem._first, unit)

    if isinstance(risk, Empirical):
        y = program.recourse(x, nominal, (1 - risk.cvar_weight) * weights[sample] / unit)
        if risk.cvar_weight:
            # CVaR = min t + E (cost − t)⁺ / (1 − level); at level 1 no cost may exceed t.
            share, level, count = risk.cvar_weight * money / unit, risk.cvar_level, len(samples)
            t = program.columns(1, -np.inf, cost=share)
            charge = share * weights / (1 - level) if level < 1 else 0.0
            excess = program.columns(count, 0, np.inf if level < 1 else 0, charge)
            by_sample = sparse.csr_array((np.ones(len(block)), (sample, np.arange(len(block)))))
            totals = by_sample @ nominal.costs / money
            program.rows(
                [(t, np.ones((count, 1))), (excess, sparse.eye_array(count)), (y, -totals)], 0
            )
        return Counterpart(program.program(), unit, lambda: samples, program.copied[0])

    scale = blocks.split(risk.scale, 1.0) / risk.radius
    if risk.support is None:
        # Equation (7) of Dehghan et al.: λ bounds the cost of going far along each coordinate.
        program.recourse(x, nominal, weights[sample] / unit)
        price = program.columns(1, cost=money / unit)  # ρλ
        far_block, directions = far_directions(blocks, scale)
        far = copies(find_blocks(far_samples(problem)), far_block, directions)
        sigma = program.recourse(x, far)
        program.rows([(price, np.ones((len(far_block), 1))), (sigma, -far.costs / money)], 0)
        return Counterpart(program.program(), unit, lambda: samples, program.copied[0])

    cell, moved = _all_moves(
        points, *(blocks.split(s)[block] for s in (risk.support.lower, risk.support.upper))
    )
    each = copies(blocks, block[cell], moved)
    y = program.recourse(x, each)
    price = program.columns(1, cost=money / unit)
    theta = program.columns(len(block), -np.inf, cost=weights[sample] * money / unit)
    own = sparse.csr_array((np.ones(len(cell)), (np.arange(len(cell)), cell)))
    distance = (scale[block[cell]] * np.abs(moved - points[cell])).sum(axis=1, keepdims=True)
    program.rows([(theta, own), (price, distance), (y, -each.costs / money)], 0)
    return Counterpart(
        program.program(),
        unit,
        lambda: blocks.embed(samples[0], block[cell], moved),
        program.copied[0],
    )


def _all_moves(points: Floats, lower: Floats, upper: Floats) -> tuple[Ints, Floats]:
    """List every way to leave each coordinate, or set it to its lower or upper bound."""
    cell, moved = np.arange(len(points)), points
    for j, side in itertools.product(range(points.shape[1]), (lower, upper)):
        movable = np.flatnonzero(
            (moved[:, j] == points[cell, j]) & (side[cell, j] != points[cell, j])
        )
        new = moved[movable]
        new[:, j] = side[cell[movable], j]
        cell, moved = np.append(cell, cell[movable]), np.concatenate([moved, new])
        if len(cell) > MOST_MOVES:
            raise ValueError(
                f'method is "extensive", but this Wasserstein ball would need over {MOST_MOVES:,}'
                ' copies of the recourse; use "benders"'
            )
    return cell, moved


def solve_counterpart(
    single: Counterpart, adversary: Adversary, record: Record, solver: str, threads: int
) -> Status:
    """Solve the program, and have the adversary cost its rounded plans.

    A plan that leans on the solver's tolerances does not survive that. The program is then solved
    again: in parts that pin the integer at fault, or else with tighter tolerances.
    """
    clock, n, order = record.clock, len(record.first.c), itertools.count()
    parts = [(-math.inf, next(order), single.program, False)]
    settled = math.inf  # the least bound of the parts that solving again cannot raise

    def cost(z: Floats, _: float = 0.0) -> None:
        x = record.rounded(z[:n])
        if record.is_plan(x) and x.tobytes() not in record.plans:
            with clock.extended(0.8, 0.05), clock.phase("adversary"):
                record.offer(x, adversary.respond(x, Effort.PROVE, 0.0), Effort.PROVE)

    def floor() -> float:
        return min(parts[0][0] if parts else math.inf, settled)

    def progress(lower: float, _: float) -> None:
        record.report("extensive", min(lower * single.unit, floor(), record.upper))

    def run(program: Program, tight: bool) -> Solution:
        options = {**(TIGHT if tight else {}), **record.options}
        clock.check(needed=max(program.A.nnz / LOADING - 0.5, 0.0))
        session = Session(program, solver, threads=threads, options=options)
        with session, clock.phase("solver"):
            return session.solve(
                gap=0.99 * record.gap,
                absolute_gap=0.5 * ABSOLUTE_GAP / single.unit,
                time_limit=clock.left(),
                on_solution=cost,
                on_bound=progress,
            )

    while parts and not record.is_closed():
        bound, _, program, tight = heapq.heappop(parts)
        solution = run(program, tight)
        if solution.outcome == Outcome.UNBOUNDED:
            return Status.UNBOUNDED
        if solution.outcome != Outcome.INFEASIBLE:
            bound, again = max(bound, solution.bound * single.unit), []
            if solution.z is not None:
                cost(solution.z)
                again = [(part, tight) for part in _pinned(program, solution.z)]
            if not (again or tight) and solver == "highs":
                again = [(program, True)]
            if not again:
                settled = min(settled, bound)
            for part, tight in again:
                heapq.heappush(parts, (bound, next(order), part, tight))
        if floor() < math.inf:
            record.report("extensive", floor())
        finished(solution)
    if floor() < math.inf or record.proven:
        return Status.APPROXIMATE
    record.note_unserved(single.points())
    return Status.INFEASIBLE


def _pinned(program: Program, z: Floats) -> Iterator[Program]:
    """Split the program at, below and above the integer whose rounding moves the rows most."""
    if program.integer is None:
        return
    whole = np.round(z)
    leverage = abs(program.A).sum(axis=0) + np.abs(program.cost)
    error = np.abs(z - whole) * leverage * (program.integer & (program.lower < program.upper))
    if not error.any():
        return
    j = error.argmax()
    for least, most in ((whole[j], whole[j]), (-np.inf, whole[j] - 1), (whole[j] + 1, np.inf)):
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[j], upper[j] = max(lower[j], least), min(upper[j], most)
        if lower[j] <= upper[j]:
            yield replace(program, lower=lower, upper=upper)
