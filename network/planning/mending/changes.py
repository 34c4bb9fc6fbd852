"""Which simplification a plan's check blames, and the study without it."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints, Mask
from gridhedge.network.assets.storage import Battery
from gridhedge.network.days import cluster_means, representative_days
from gridhedge.network.planning.mending.check import PlanCheck
from gridhedge.network.replay.ac_check import SPARE
from gridhedge.network.replay.interval_lp import NEGLIGIBLE
from gridhedge.network.replay.joining import (
    can_join,
    clusters_of,
    is_alone,
    stands_for_all_days,
    with_alone,
    with_halves,
)
from gridhedge.network.study.formulate import build_parameters
from gridhedge.network.study.study import Study, with_day_keys, with_days

AGREEMENT = 0.01  # of the cost, or the solver's gap if that is more
FAR_OFF = 3.0  # times that, by which days that the model has seen may cost more in the replay
MOST_SIDE_BY_SIDE = 48  # days under a yearly limit, beyond which the first model has clusters
STEPS = 5, 10, 15, 20, 30  # minutes


@dataclass(frozen=True)
class Mending:
    """What was changed in the model after its plans had been checked.

    Attributes
    ----------
    solves : int
        The number of models that were solved.
    agreed : bool
        Whether the last check left nothing to mend.
    joined_days : tuple of str
        The real days that have left their clusters.
    training_days : int
        The number of training days in the last model.
    step_minutes : int or None
        The finer step that the last model has, if any.
    voltage_margin_pu, rating_margin : float
        The most by which a voltage limit, and a rating as a fraction, were tightened.
    yearly_margins : dict of str to float
        By how much each yearly limit was tightened.
    loss_share : float
        The share of the load that was added to it, for losses that the flow model leaves out.
    planned_charge : bool
        Whether ``initial_charge = "free"`` became ``"planned"``.
    """

    solves: int
    agreed: bool
    joined_days: tuple[str, ...]
    training_days: int
    step_minutes: int | None
    voltage_margin_pu: float
    rating_margin: float
    yearly_margins: dict[str, float]
    loss_share: float
    planned_charge: bool


def mending_between(first: Study, last: Study, solves: int, agreed: bool) -> Mending:
    joined = is_alone(clusters_of(last)) & ~is_alone(clusters_of(first))
    margins, step = last.margins, last.tables.days.step_minutes
    return Mending(
        solves,
        agreed,
        tuple(np.array(last.split[0].labels)[joined].tolist()),
        len(last.training_days),
        step if step != first.tables.days.step_minutes else None,
        float(np.maximum(margins.lowest, margins.highest).max(initial=0.0)),
        float(margins.rating.max(initial=0.0)),
        dict(last.yearly_margins or {}),
        margins.losses,
        has_free_charge(first) and not has_free_charge(last),
    )


def starting_study(study: Study) -> Study:
    """A yearly limit is for the sum of the days, and so needs them side by side."""
    tables, days, settings = study.tables, study.tables.days, study.tables.uncertainty
    is_mean = settings.model == "stochastic" and not settings.cvar_weight
    is_open = "own_periods" not in days.model_fields_set and days.method not in ("seasons", "hours")
    if tables.replay.mend and tables.has_yearly_limit and is_mean and is_open:
        if days.method == "all" and len(study.training_days) > MOST_SIDE_BY_SIDE:
            clusters = representative_days(study.split[0], MOST_SIDE_BY_SIDE // 4, ward=True)
            study = with_days(study, *study.split, clusters)
        return with_day_keys(study, own_periods=True)
    return study


def has_free_charge(study: Study) -> bool:
    assets = study.tables.asset
    return any(isinstance(own, Battery) and own.initial_charge == "free" for own in assets)


def diagnosis(check: PlanCheck) -> tuple[Study | None, str | None]:
    """The study to solve next, if any, and the reason why this plan is in doubt, if it is."""
    study, log = check.study, check.log
    changed, doubt, may_mend = study, None, study.tables.replay.mend
    if may_mend and check.passes_ac:
        changed = replace(study, _margins=check.margins)
        doubt = "its dispatch in the model violates an AC limit"
    places = np.searchsorted(study.history.labels, study.split[0].labels)
    # A part day belongs with the day beside it. It can fail, but cannot join.
    is_in_sample = np.isin(study.series.day.clip(0, len(study.history) - 1), places)
    if not stands_for_all_days(study):
        # Its set is the user's choice. An outage is a requirement, whatever the set.
        if may_mend and (is_short := log.misses_outage & is_in_sample).any():
            changed = _without_other_causes(check, is_short) if changed is study else changed
            doubt = "it does not ride through an outage in the replay"
        return None if changed is study else changed, doubt
    missed = short = _yearly_excess(log.missed, is_in_sample)
    if can_join(study):
        failure, excess = log.by_day(log.failure, places, worst=True), _excess_cost(check, places)
        alone = is_alone(clusters_of(study))
        if excess.sum() > 1 and (strained := _yearly_excess(log.strained, is_in_sample)):
            # The limit decides on which days the replay sheds, so those are not to blame.
            short, excess, doubt = (
                strained,
                0 * excess,
                "its replay sheds load to keep a yearly limit",
            )
        # A day that the model has seen as it is, and misjudged, shows some other simplification.
        is_costly = may_mend and excess[alone].sum() > 1
        is_misjudged = alone & ((failure > 0) | (is_costly & (excess > 0)))
        if is_misjudged.any() and changed is study:
            changed = _without_other_causes(check, np.isin(study.series.day, places[is_misjudged]))
        if may_mend:
            changed = _with_more_days(changed, failure, excess)
        if excess[~alone].sum() > 1 or excess[alone].sum() > FAR_OFF:
            doubt = "the replay of the training days costs more than the model expects"
    if may_mend and short and changed is study:
        old = study.yearly_margins or {}
        wider = {name: old.get(name, 0.0) + SPARE * amount for name, amount in short.items()}
        changed = replace(study, _yearly_margins=old | wider)
    if missed or log.failure[is_in_sample].any():
        doubt = "it violates a limit in the replay of the training days"
    return None if changed is study else changed, doubt if may_mend else None


def _yearly_excess(found: list[tuple[str, Floats]], is_in_sample: Mask) -> dict[str, float]:
    """By limit, that of its worst year."""
    amounts = sorted((float(excess[is_in_sample].mean()), name) for name, excess in found)
    return {name: amount for amount, name in amounts if amount > 0}


def _with_more_days(study: Study, failure: Floats, excess: Floats) -> Study:
    old = clusters_of(study)
    new = with_alone(old, failure)
    if excess[~is_alone(old)].sum() > 1:
        is_loose = np.bincount(old, excess)[old] > 0.5 / (old.max() + 1)
        new = with_halves(with_alone(new, excess * (excess > 0.1)), is_loose, excess)
    if new.max() == old.max():
        return study
    if margins := study.yearly_margins:  # they made up for clusters that are now finer
        study = replace(study, _yearly_margins={name: own / 2 for name, own in margins.items()})
    return with_days(study, *study.split, cluster_means(study.split[0], new))


def _excess_cost(check: PlanCheck, places: Ints) -> Floats:
    """What each in-sample day costs beyond its cluster, where 1 is the tolerance of all.

    Losses that the flow model leaves out are no reason to split a cluster, and do not count.
    """
    study, log, timeline = check.study, check.log, check.study.timeline
    if (check.worst if timeline.own_periods else check.training) is None:
        return np.zeros(len(places))
    rates = np.concatenate(check.rates)[:, np.isin(timeline.year, log.years)]
    count = len(study.training_days)
    if timeline.own_periods:
        rates = rates.reshape(len(log.years), count, -1, 2).swapaxes(0, 1)
    cost, lost = rates.reshape(count, -1, 2).mean(axis=1)[clusters_of(study)].T
    paid, losses, load = (log.by_day(own / len(log.years), places) for own in log.rates)
    price = max(float(np.quantile(paid / np.maximum(load, 1e-9), 0.75)), 0.0)
    size = abs(check.solved.result.objective) / timeline.hours.sum()
    tolerance = max(study.tables.solver.gap, AGREEMENT) * max(size, np.abs(paid).mean(), 1e-12)
    return np.asarray((paid - cost - price * (losses - lost)) / (tolerance * len(places)))


def _without_other_causes(check: PlanCheck, is_misjudged: Mask) -> Study:
    """Try the step, the refill at midnight, which is wrong in any format, and then the losses."""
    study, log, series = check.study, check.log, check.study.series
    may_mend, flow = study.tables.replay.mend, study.tables.flow
    step = next((own for own in STEPS if not 60 * own % series.step), 60)
    if may_mend and step < study.tables.days.step_minutes:
        finer = with_day_keys(study, step_minutes=step)
        with suppress(ValueError):  # as for an output above 1 that only the means had hidden
            build_parameters(finer)
            return finer
    if has_free_charge(study):
        assets = [
            own.model_copy(update={"initial_charge": "planned"})
            if getattr(own, "initial_charge", None) == "free"
            else own
            for own in study.tables.asset
        ]
        return replace(study, _file=study.tables.model_copy(update={"asset": assets}))
    if may_mend and log.outage_losses > study.margins.outage_losses:
        return replace(
            study, _margins=replace(study.margins, outage_losses=SPARE * log.outage_losses)
        )
    distress = np.maximum(log.failure, log.shed)
    is_short = is_misjudged & (distress > NEGLIGIBLE) & (log.loss_share > NEGLIGIBLE)
    share = float(log.loss_share[is_short].max(initial=0.0))
    if may_mend and flow.law == "linear" and not flow.refine and share > study.margins.losses:
        return replace(study, _margins=replace(study.margins, losses=SPARE * share))
    return study
