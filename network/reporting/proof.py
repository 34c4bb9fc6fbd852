"""What is proven about a plan, and for which model, in words. Costs are for the plan's basis."""

import math
from collections.abc import Iterator

from gridhedge.network.planning.mending.changes import Mending
from gridhedge.network.planning.operation import Operation
from gridhedge.network.planning.plan import Plan
from gridhedge.network.planning.replay import Replay
from gridhedge.network.planning.successive_linearisation import Linearisation


def bounds_text(lower: float, upper: float) -> str:
    """Describe two bounds and the gap between them."""
    low, high = (f"{bound:,.2f}" if math.isfinite(bound) else "none" for bound in (lower, upper))
    known = math.isfinite(upper - lower) and upper != 0
    return f"lower bound {low}, upper bound {high}" + (
        f", gap {(upper - lower) / abs(upper):.2%}" if known else ""
    )


def proof_lines(plan: Plan) -> Iterator[str]:
    result = plan.result
    yield f"Uncertainty: {plan.uncertainty}"
    if mended := plan.mending and mending_text(plan.mending):
        yield mended
    if result.x is not None:
        proven = bounds_text(result.lower_bound, result.upper_bound)
        yield f"Model's cost for {plan.basis}: {result.objective:,.2f}. Proven: {proven}"
    elif math.isfinite(result.lower_bound):
        yield f"Proven for {plan.basis}: {bounds_text(result.lower_bound, math.inf)}"
    if result.message and result.status == "optimal":  # else the verdict has it
        yield result.message


def method_lines(plan: Plan) -> Iterator[str]:
    """How the model was solved, and its plan replayed."""
    for number, (label, weight) in enumerate(plan.days.items(), 1):
        yield f"Day {number} stands for {weight:.1%} of the time: {label}"
    for step in plan.steps:
        bounds = bounds_text(step.lower_bound, step.upper_bound)
        yield f"{step.name}, {step.seconds:.1f} s: {bounds}"
    if (fit := plan.linearisation) and fit.settled:  # else it is among the model's faults
        yield _fit_text(fit)
    if plan.replay:
        yield _replay_text(plan.replay)


def model_runs(plan: Plan) -> dict[str, Operation | None]:
    """The model's own operations, by heading."""
    named = {"Worst case": plan.worst_case, "Training days": plan.training}
    if plan.unseen_days:
        named[f"{plan.unseen_days} held-out days"] = plan.unseen
    if plan.worst_case is plan.training or plan.worst_case == plan.training:
        del named["Worst case"]
    return named


def model_faults(plan: Plan) -> Iterator[str]:
    """Where the model's own dispatch fails, whatever the replay finds."""
    if plan.result.x is None:
        return
    if (fit := plan.linearisation) and not fit.settled:
        yield _fit_text(fit)
    was_cut_short = any(own.startswith("The run") for own in plan.warnings)
    for name, run in model_runs(plan).items():
        if run is None:
            yield from [f"{name}: some of them have no dispatch at all."] * (not was_cut_short)
            continue
        if run.unserved_scenarios:
            yield f"{name}: the plan is infeasible in {100 * run.unserved_scenarios:.3g}% of them."
        if run.violation_share:
            share, hours = f"{100 * run.violation_share:.3g}%", run.unconverged_hours
            failed = f"; in {hours} hours it has no solution" * bool(hours)
            yield f"{name}: the AC power flow violates a limit {share} of the time{failed}."


def mending_text(mending: Mending) -> str | None:
    """What was changed in the model, if anything."""
    days, changes = len(mending.joined_days), []
    if days:
        changes.append(f"{days} real day{'s' * (days > 1)} joined the training days")
    if mending.step_minutes:
        changes.append(f"its periods became {mending.step_minutes} minutes long")
    changes += [
        f"the {name} was tightened by {own:.3g}" for name, own in mending.yearly_margins.items()
    ]
    if mending.voltage_margin_pu:
        changes.append(
            f"voltage limits were tightened by up to {mending.voltage_margin_pu:.2g} p.u."
        )
    if mending.rating_margin:
        changes.append(f"ratings were tightened by up to {mending.rating_margin:.1%}")
    if mending.loss_share:
        changes.append(f"{mending.loss_share:.2%} of the load was added for losses")
    if mending.planned_charge:
        changes.append("batteries got one charge for every midnight, so that none refills for free")
    if mending.solves == 1:
        return None
    return (
        f"Mended in {mending.solves} solves: {'; '.join(changes) or 'clusters were split'}. The"
        " bounds hold for the last model."
    )


def _fit_text(fit: Linearisation) -> str:
    verb = "converged" if fit.settled else "did NOT converge"
    opening = f"Successive linearisation {verb} in {fit.rounds} round{'s' * (fit.rounds > 1)}"
    if fit.loss_error is None:
        return f"{opening}: the AC power flow has no solution at mean loads."
    return (
        f"{opening}. The bounds hold for its last operating point, where losses are within"
        f" {fit.loss_error:.2%} and voltages within {fit.voltage_error_pu:.1e} p.u. of the AC"
        " power flow."
    )


def _replay_text(replay: Replay) -> str:
    ahead = replay.lookahead_hours
    sight = "" if ahead is None else f", each dispatched with a look-ahead of {ahead} h"
    return (
        f"The replay ran {replay.days:.4g} days by AC power flow, in steps of"
        f" {replay.step_minutes:g} minutes{sight}."
    )
