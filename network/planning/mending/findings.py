"""What the check of a plan means for its status, and the warnings that it gives."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from gridhedge.formulations.results.result import Result, Status
from gridhedge.network.feeder.feeder import name_list
from gridhedge.network.planning.operation import Operation
from gridhedge.network.planning.replay import Replay
from gridhedge.network.replay.joining import can_join
from gridhedge.network.study.study import Study

COSTLIER = 0.02  # by which the replay may cost more than the model, beside its losses
LOSS_PRICE = 1.5  # as a multiple of the mean cost of energy, which is below the marginal one
HEAVY_LOSSES = 0.05
LOST_PEAK = 0.01


def downgraded(result: Result, worst: Operation | None, doubt: str | None = None) -> Result:
    """An optimum that relies on an inexact relaxation, or was left unmended, is approximate."""
    reasons = [*(worst.impossible_gains() if worst else ()), *filter(None, [doubt])]
    if not (reasons and result.status == Status.OPTIMAL):
        return result
    message = f"the plan is optimal only for the model: {'; '.join(reasons)}"
    return replace(result, status=Status.APPROXIMATE, message=message)


def replay_warnings(
    study: Study, replay: Replay, result: Result, training: Operation | None
) -> Iterator[str]:
    remedy = _remedy(study)
    for own in replay.breaches:
        yield (
            f"Replay: the {own.limit} is missed by up to {own.worst:.4g} {own.unit}".rstrip()
            + f", at {own.place} on {own.time}." * (own.place != own.time)
            + f" in {own.time}." * (own.place == own.time)
        )
    for outage in replay.outages:
        if not outage.is_met:
            yield (
                f"Replay: the plan does not ride through the {outage.name}. From"
                f" {outage.shortest.time} it lasts {outage.shortest.value:.3g} h."
            )
    if replay.failed_days:
        yield f"Replay: the plan fails on {_days(replay.failed_days)}.{remedy}"
    if replay.failed_held_out_days:
        yield f"Replay: out of sample, the plan fails on {_days(replay.failed_held_out_days)}."
    peak, hourly = replay.peak_load_mw, replay.hourly_peak_load_mw
    is_hourly = study.tables.days.step_minutes == 60
    if peak.value > (1 + LOST_PEAK) * hourly and (replay.breaches or replay.shed_mwh) and is_hourly:
        yield (
            f"Replay: the load reaches {peak.value:.4g} MW on {peak.time}, but the model averages"
            f" steps of {replay.step_minutes:g} minutes to hours, which peak at {hourly:.4g} MW."
        )
    running = abs(sum(replay.costs.values()))
    left_out = max(replay.losses_mwh - (training.model_losses_mwh if training else 0.0), 0.0)
    allowed = COSTLIER * max(abs(result.objective), running)
    allowed += LOSS_PRICE * running * left_out / (replay.load_mwh or 1.0)
    if replay.cost > result.objective + allowed:
        yield (
            f"Replay: the plan costs {replay.cost:,.2f} on the real data, and not"
            f" {result.objective:,.2f}.{remedy * (not replay.failed_days)}"
        )
    elif left_out > HEAVY_LOSSES * replay.load_mwh > 0 and study.tables.flow.law == "linear":
        yield (
            f"Replay: the lines lose {left_out / replay.load_mwh:.1%} of the load, which the model"
            ' leaves out. With flow.law = "linearised" the plan would allow for that.'
        )


def _days(dates: Sequence[str]) -> str:
    return f"{len(dates)} day{'s' * (len(dates) > 1)}: {name_list(dates)}"


def _remedy(study: Study) -> str:
    if not can_join(study):
        return (
            " The model plans for its own days or set, and no real day joins those. With"
            ' model = "stochastic" on "kmeans" or "all" days, they would.'
        )
    if study.tables.replay.mend:
        return ""
    return " With format = 2 or replay.mend = true, such days join the study and mend the plan."
