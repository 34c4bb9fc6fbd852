"""The extensive form (deterministic equivalent): one program with a block for each scenario."""

import itertools
from dataclasses import dataclass, field, replace
from functools import singledispatch

import numpy as np
from scipy import sparse

from gridhedge.formulations.counterparts.cost_uncertainty import worst_costs
from gridhedge.formulations.methods.bounds import SearchState
from gridhedge.formulations.model.blocks import Blocks, find_blocks
from gridhedge.formulations.model.program_builder import Assembly, money_unit
from gridhedge.formulations.model.scenario_blocks import scenario_blocks
from gridhedge.formulations.model.transforms import axis_directions, recession_in_xi
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.oracles.base import Cuts, Effort, Response, SetOracle
from gridhedge.formulations.results.result import WorstCase
from gridhedge.formulations.runtime.clock import finished
from gridhedge.formulations.sets.base import UncertaintySet
from gridhedge.formulations.sets.canonical import Region
from gridhedge.formulations.sets.sample_based import Empirical, Wasserstein
from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.kernels.solvers import Outcome, Program, Session, Solution, tolerances

MOST_DESTINATIONS = 100_000  # scenario blocks in the counterpart of a Wasserstein ball over a box
LARGE = 100_000  # entries
ROUNDING_SHARE = 0.4  # of the time that is left
ROUNDING_LPS = 20.0  # times what the LP relaxation took
LONGEST_LP = 3.0  # seconds
LOADING = 5e6  # entries that a solver takes in a second, during which it cannot be stopped


@dataclass(frozen=True, eq=False)
class ExtensiveForm:
    """A program whose first columns are x, and whose objective times `unit` is the problem's."""

    program: Program
    unit: float
    case: WorstCase | None = field(
        default=None, kw_only=True
    )  # set if the solver's own y is to bound a plan
    recourse: tuple[slice, slice]  # the columns and the rows of its scenario blocks


@singledispatch
def extensive_form(risk: UncertaintySet, problem: TwoStage, blocks: Blocks) -> ExtensiveForm:
    """For a set whose oracle `has_extensive_form`."""
    raise NotImplementedError


@extensive_form.register
def _of_costs(risk: Region, problem: TwoStage, blocks: Blocks) -> ExtensiveForm:
    """Only costs may vary."""
    single = worst_costs(blocks, problem.first_stage, risk, risk.nominal, 0 * risk.nominal)
    return ExtensiveForm(single.program, single.unit, single.recourse)


class _AtSamples:
    """A program that holds only x so far, and the scenario blocks of all (sample, block) pairs."""

    def __init__(self, risk: Empirical | Wasserstein, problem: TwoStage, blocks: Blocks) -> None:
        samples, self.weights = risk.samples[risk.weights > 0], risk.weights[risk.weights > 0]
        self.sample, self.block = np.divmod(np.arange(len(samples) * len(blocks)), len(blocks))
        self.points = blocks.split(samples).reshape(len(self.block), blocks.width)
        self.recourse = scenario_blocks(blocks, self.block, self.points)
        # Costs of about 1 keep a solver's absolute tolerances meaningful for any number of samples.
        self.unit = money_unit(
            problem.first_stage.c, self.recourse.costs.data * self.weights.mean()
        )
        self.money = money_unit(self.recourse.costs.data)  # of the variables that stand for costs
        self.program = Assembly()
        self.x = self.program.first_stage(problem.first_stage, self.unit)

    def form(self) -> ExtensiveForm:
        return ExtensiveForm(self.program.program(), self.unit, self.program.scenario_slices[0])


@extensive_form.register
def _of_samples(risk: Empirical, problem: TwoStage, blocks: Blocks) -> ExtensiveForm:
    own, level = _AtSamples(risk, problem, blocks), risk.cvar_level
    program, weights, count = own.program, own.weights, len(own.weights)
    mix = risk.cvar_weight if level > 0 else 0.0  # at level 0, CVaR is the mean
    y = program.recourse(own.x, own.recourse, (1 - mix) * weights[own.sample] / own.unit)
    if mix:
        # Rockafellar and Uryasev: CVaR = min t + E (cost − t)⁺ / (1 − level).
        # At level 1 no cost may exceed t.
        t = program.columns(1, -np.inf, cost=(share := mix * own.money / own.unit))
        charge = share * weights / (1 - level) if level < 1 else 0.0
        excess = program.columns(count, 0, np.inf if level < 1 else 0, charge)
        eye = sparse.eye_array(count, format="csc")
        totals = eye[:, own.sample] @ own.recourse.costs / own.money
        program.rows([(t, np.ones((count, 1))), (excess, eye), (y, -totals)], 0)
    if blocks.has_integers and not mix:  # solving for y again could take as long as the whole
        return replace(own.form(), case=WorstCase(risk.samples[risk.weights > 0], weights))
    return own.form()


@extensive_form.register
def _of_ball(risk: Wasserstein, problem: TwoStage, blocks: Blocks) -> ExtensiveForm:
    own, scale = _AtSamples(risk, problem, blocks), blocks.split(risk.scale, 1.0) / risk.radius
    program, block, money, weights = own.program, own.block, own.money, own.weights[own.sample]
    if risk.support is None:
        # Equation (7) of Dehghan et al.: λ bounds the recession function along each coordinate.
        program.recourse(own.x, own.recourse, weights / own.unit)
        multiplier = program.columns(1, cost=money / own.unit)  # ρλ
        ray_block, directions = axis_directions(blocks, scale)
        recession = scenario_blocks(find_blocks(recession_in_xi(problem)), ray_block, directions)
        sigma = program.recourse(own.x, recession)
        program.rows(
            [(multiplier, np.ones((len(ray_block), 1))), (sigma, -recession.costs / money)], 0
        )
        return own.form()
    ends = (blocks.split(side)[block] for side in (risk.support.lower, risk.support.upper))
    pair, destinations = _destinations(own.points, *ends)
    y = program.recourse(own.x, each := scenario_blocks(blocks, block[pair], destinations))
    multiplier = program.columns(1, cost=money / own.unit)
    theta = program.columns(len(block), -np.inf, cost=weights * money / own.unit)
    deltas = np.abs(destinations - own.points[pair])
    distance = (scale[block[pair]] * deltas).sum(axis=1, keepdims=True)
    picks = sparse.eye_array(len(block), format="csr")[pair]
    program.rows([(theta, picks), (multiplier, distance), (y, -each.costs / money)], 0)
    return own.form()


def _destinations(points: Floats, lower: Floats, upper: Floats) -> tuple[Ints, Floats]:
    """List every way to leave each coordinate, or set it to its lower or upper bound."""
    pair, listed = np.arange(len(points)), points
    for j, side in itertools.product(range(points.shape[1]), (lower, upper)):
        movable = np.flatnonzero(
            (listed[:, j] == points[pair, j]) & (side[pair, j] != points[pair, j])
        )
        new = listed[movable]
        new[:, j] = side[pair[movable], j]
        pair, listed = np.append(pair, pair[movable]), np.concatenate([listed, new])
        if len(pair) > MOST_DESTINATIONS:
            raise ValueError(
                f'method is "extensive", but this Wasserstein ball would need over'
                f' {MOST_DESTINATIONS:,} scenario blocks; use "benders"'
            )
    return pair, listed


def solve_extensive(
    single: ExtensiveForm,
    oracle: SetOracle,
    state: SearchState,
    solver: str,
    threads: int,
    round_first: bool = False,
) -> Outcome:
    """Solve the program, and have the oracle cost its rounded plans.

    A plan that exploits the solver's tolerances fails that check, so a MIP gets a second solve
    with tighter ones. `round_first` gives a large MIP a plan to start from.
    """
    clock, n, program = state.clock, len(state.first.c), single.program

    def cost(z: Floats, objective: float) -> None:
        x = state.rounded(z[:n])
        if state.is_plan(x) and (case := single.case):
            risk = objective * single.unit - float(state.first.c @ x)

            def worst_case() -> WorstCase:  # this y may not be the best for x
                return replace(case, shortfall=max(state.upper - state.lower, 0.0))

            state.plans.pop(x.tobytes(), None)
            state.offer(x, Response(Cuts.none(n, 0), risk, risk, worst_case), Effort.PROVE)
        elif state.is_plan(x) and x.tobytes() not in state.plans:
            with clock.extended(0.8, 0.05), clock.phase("adversary"):
                state.offer(x, oracle.respond(x, Effort.PROVE, 0.0), Effort.PROVE)

    def progress(lower: float, _: float) -> None:
        state.report("extensive", min(lower * single.unit, state.upper))

    if (
        round_first
        and program.integer is not None
        and program.A.nnz > LARGE
        and not state.incumbent
    ):
        with clock.phase("solver"):
            found = _rounded(program, state, solver, threads)
        if found and found.z is not None:
            cost(found.z, found.objective)
    for tighter in ({}, tolerances(1e-9, solver)):
        clock.check(needed=max(program.A.nnz / LOADING - 0.5, 0.0))
        session = Session(program, solver, threads=threads, options={**tighter, **state.options})
        with session, clock.phase("solver"):
            solution = session.solve(
                gap=0.99 * state.gap,
                absolute_gap=0.5 * state.absolute_gap / single.unit,
                time_limit=clock.left(),
                start=None if not state.incumbent else _padded(state.incumbent.x, program),
                on_solution=cost,
                on_bound=progress,
            )
        if solution.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
            break
        if solution.z is not None:
            cost(solution.z, solution.objective)
        state.report("extensive", solution.bound * single.unit)
        finished(solution)
        if state.is_closed() or program.integer is None:
            break
    return solution.outcome


def _rounded(program: Program, state: SearchState, solver: str, threads: int) -> Solution | None:
    """RENS (Berthold, 2014) on x: the best rounding of the LP relaxation that is soon found.

    A solver turns to such heuristics only after its cuts, which take long on an extensive form.
    """
    if program.cones is not None:
        return None
    clock, own = state.clock, np.flatnonzero(state.first.integer)
    start, allowed = clock.elapsed(), clock.share(ROUNDING_SHARE)
    with Session(replace(program, integer=None), solver, threads=threads) as session:
        relaxed = session.solve(time_limit=min(allowed, LONGEST_LP)).unless_interrupted()
    if relaxed.outcome != Outcome.OPTIMAL or relaxed.z is None:
        return None
    lower, upper, took = program.lower.copy(), program.upper.copy(), clock.elapsed() - start
    lower[own], upper[own] = np.floor(relaxed.z[own] + 1e-6), np.ceil(relaxed.z[own] - 1e-6)
    seconds = max(min(ROUNDING_LPS * took, allowed - took), 0.0)
    with Session(replace(program, lower=lower, upper=upper), solver, threads=threads) as session:
        return session.solve(gap=state.gap, time_limit=seconds).unless_interrupted()


def _padded(x: Floats, program: Program) -> Floats:
    return np.append(x, np.full(len(program.cost) - len(x), np.nan))
