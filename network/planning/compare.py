"""Plan one study by several uncertainty models, and evaluate each plan out of sample."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridhedge.formulations.results.result import Callback, Status
from gridhedge.formulations.runtime.executor import Workers
from gridhedge.network.common.schema import about
from gridhedge.network.days import Days
from gridhedge.network.model.scenarios import real_days
from gridhedge.network.planning.mending.loop import Mender
from gridhedge.network.planning.out_of_sample import (
    BLOCK_DAYS,
    OutOfSample,
    evaluate_out_of_sample,
    summarise,
)
from gridhedge.network.planning.plan import FORMAT, Plan, checked_plan, unchecked_plan
from gridhedge.network.planning.plot_data import plot_data
from gridhedge.network.planning.successive_linearisation import Solved
from gridhedge.network.planning.until_policies import UntilPolicies
from gridhedge.network.study.formulate import build_parameters
from gridhedge.network.study.study import Study, with_days, with_keys

HELD_OUT = 0.25
CONFIDENCE = 0.05  # of a ball whose size the study does not give
AMBIGUOUS = ("wasserstein", "mean_support", "moments", "mean_shift")
# The keys that size each model's set. Setting one of them clears the others.
SIZES = {
    "wasserstein": ("radius", "confidence"),
    "mean_shift": ("radius", "confidence"),
    "robust": ("budget", "budget_share"),
    "mean_support": ("budget", "budget_share"),
    "moments": ("support_sigmas",),
}


@dataclass(frozen=True, eq=False)
class Entry:
    """One uncertainty model's plan in a comparison.

    Attributes
    ----------
    setting : str
        The name of its study in a sweep, or "".
    model : str
        The value of ``uncertainty.model``.
    plan : Plan
        The plan, whose `result` has the in-sample objective.
    dispatch : str
        The information that the dispatch has: "sees its own period", "sees its whole day" (perfect
        information), or the kind of decision rule.
    realised : OutOfSample or None
        The out-of-sample figures. None without a plan, or if a held-out day has no dispatch at all.
    remarks : tuple of str
        What was assumed or tuned for this model.
    """

    setting: str
    model: str
    plan: Plan
    dispatch: str
    realised: OutOfSample | None
    remarks: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Comparison:
    """The plans of several uncertainty models, evaluated out of sample, as `compare` returns them.

    Attributes
    ----------
    study : str
        The study's name.
    notes : tuple of str
        What was assumed in reading the series, and which days were held out.
    entries : tuple of Entry
        One for each study and model. Each has a `setting`, a `model`, its `plan`, and its
        out-of-sample figures under `realised`.
    chosen : int
        The index of the study's own model among the entries. The report draws its plan.

    Examples
    --------
    >>> from pathlib import Path
    >>> from gridhedge.network import compare, read_study
    >>> _ = Path("study.toml").write_text('''format = 2
    ... feeder = { file = "baran-wu-33" }
    ... flow = { voltage_min_pu = 0.9 }
    ... series = [{ file = "germany-2018", last_day = 2018-01-03 }]
    ... load = [{ profile = "residential" }]
    ... asset = [{ kind = "grid", buy_per_mwh = 50 }]
    ... ''')
    >>> models = {"compare.models": ["deterministic", "stochastic"]}
    >>> found = compare(read_study("study.toml", models))
    >>> found.entries[found.chosen].model
    'stochastic'
    """

    study: str
    notes: tuple[str, ...]
    entries: tuple[Entry, ...]
    chosen: int = 0

    def to_dict(self) -> dict[str, Any]:
        """The comparison as plain data, as ``gridhedge compare --json`` prints it.

        Returns
        -------
        dict
            Data for `json.dumps`. "entries" has every model. The status, the objective, the bounds
            and the investments at the top are those of the chosen one.

        Examples
        --------
        >>> from pathlib import Path
        >>> from gridhedge.network import compare, read_study
        >>> _ = Path("study.toml").write_text('''format = 2
        ... feeder = { file = "baran-wu-33" }
        ... flow = { voltage_min_pu = 0.9 }
        ... series = [{ file = "germany-2018", last_day = 2018-01-03 }]
        ... load = [{ profile = "residential" }]
        ... asset = [{ kind = "grid", buy_per_mwh = 50 }]
        ... ''')
        >>> data = compare(read_study("study.toml", {"compare.models": ["stochastic"]})).to_dict()
        >>> data["status"], [entry["model"] for entry in data["entries"]]
        ('optimal', ['stochastic'])
        """
        own = self.entries[self.chosen].plan.to_dict()
        top = ("status", "objective", "lower_bound", "upper_bound", "investments")
        entries = [
            {
                **{key: getattr(entry, key) for key in ("setting", "model", "dispatch", "remarks")},
                "realised": entry.realised and vars(entry.realised),
                "plan": entry.plan.to_dict(),
            }
            for entry in self.entries
        ]
        head = {"format": FORMAT, "study": self.study, "notes": self.notes}
        return head | {key: own[key] for key in top} | {"entries": entries}


def compare(
    study: Study | Mapping[str, Study],
    callback: Callback | None = None,
    executor: Any = None,
    say: Callable[[str], object] | None = None,
) -> Comparison:
    """Plan a study by each model of its ``[compare]`` table, and evaluate each plan out of sample.

    All plans are evaluated on the same held-out days: the study's own, or else a quarter of all
    days, in evenly spaced weeks.

    Parameters
    ----------
    study : Study or mapping of str to Study
        One study, or the studies of a sweep, each under a name.
    callback : callable, optional
        Called with each `Iteration` of each solve, as in `gridhedge.solve`.
    executor : concurrent.futures.Executor or Dask client, optional
        Each plan is then made on one of its workers, which call neither `callback` nor `say`.
    say : callable, optional
        Called with a line of text that says which solve is next.

    Returns
    -------
    Comparison
        An entry for each study and model.

    Raises
    ------
    ValueError
        If the series has too few days to hold some out, or a model does not suit the study.
    SolverError
        If a solver fails or cannot be used.

    Examples
    --------
    >>> from pathlib import Path
    >>> from gridhedge.network import compare, read_study
    >>> _ = Path("study.toml").write_text('''format = 2
    ... feeder = { file = "baran-wu-33" }
    ... flow = { voltage_min_pu = 0.9 }
    ... series = [{ file = "germany-2018", last_day = 2018-01-03 }]
    ... load = [{ profile = "residential" }]
    ... asset = [{ kind = "grid", buy_per_mwh = 50 }]
    ... ''')
    >>> models = {"compare.models": ["deterministic", "stochastic"]}
    >>> for entry in compare(read_study("study.toml", models)).entries:
    ...     print(entry.model, entry.plan.result.status, entry.realised.unserved_share)
    deterministic optimal 0.0
    stochastic optimal 0.0
    """
    studies = {"": study} if isinstance(study, Study) else study
    if not (
        isinstance(studies, Mapping)
        and studies
        and all(isinstance(s, Study) for s in studies.values())
    ):
        raise ValueError("study must be what read_study returns, or a dict of those")
    tasks, notes, chosen = list[tuple[Study, str, str, Days]](), dict[str, None](), None
    for setting, own in studies.items():
        with about(own.path):
            in_sample, held_out = _split(own)
        own = with_days(own, in_sample, held_out)
        notes |= dict.fromkeys([*own.notes, _describe(in_sample, held_out)])
        for model in _models(own):
            if chosen is None and model == own.tables.uncertainty.model:
                chosen = len(tasks)
            tasks.append((own, setting, model, in_sample))
    if executor is None:
        entries = [_entry(*task, callback, say or _quiet) for task in tasks]
    else:
        workers = Workers(executor).executor
        futures = [workers.submit(_entry, *task, None, _quiet) for task in tasks]
        entries = [future.result() for future in futures]
    return Comparison(own.name, tuple(notes), tuple(entries), chosen or 0)


def _planned(study: Study, callback: Callback | None) -> tuple[Plan, Solved]:
    """Ctrl-C ends the whole comparison, and not just one of its solves."""
    until = UntilPolicies(callback)  # plans are compared out of sample, and not by their bounds
    found, solved = unchecked_plan(study, until)
    if found.result.status == Status.STOPPED and "interrupt" in found.result.message:
        raise KeyboardInterrupt
    return replace(found, result=until.finished(found.result)), solved


def _quiet(_: str) -> None:
    pass


def _split(study: Study) -> tuple[Days, Days]:
    table = study.tables.days
    keys: dict[str, Any] = {"held_out_block_days": table.held_out_block_days or BLOCK_DAYS}
    if not (table.held_out_share or table.held_out_from):
        keys["held_out_share"] = HELD_OUT
    with about("days"):
        in_sample, held_out = table.model_copy(update=keys).split(study.history)
    assert held_out is not None
    return in_sample, held_out


def _describe(in_sample: Days, held_out: Days) -> str:
    steps = np.diff(np.array(held_out.labels, "datetime64[D]")).astype(int)
    blocks = 1 + int(np.count_nonzero(steps > 1))
    return (
        f"The plans may see {len(in_sample)} days, and {len(held_out)} are held out, in {blocks}"
        f" block{'s' * (blocks > 1)} from {held_out.labels[0]} to {held_out.labels[-1]}."
    )


def _models(study: Study) -> list[str]:
    own = study.tables.uncertainty.model
    usual = ["deterministic", "stochastic", "robust", own if own in AMBIGUOUS else "wasserstein"]
    return list(dict.fromkeys(list[str](study.tables.compare.models or ()) or [*usual, own]))


def _entry(
    study: Study,
    setting: str,
    model: str,
    in_sample: Days,
    callback: Callback | None,
    say: Callable[[str], object],
) -> Entry:
    name = f"{setting}: {model}" if setting else model
    study, remarks = _as_model(study, model)
    tuned = [key for key in study.tables.compare.tune if key in SIZES.get(model, ())]
    if len(tuned) > 1:
        raise ValueError(f"{study.path}: compare.tune gives both {' and '.join(tuned)}; give one")
    for key in tuned:
        say(f"{name}: choosing {key}")
        study, remark = _tuned(study, key, in_sample, callback)
        remarks.append(remark)
    say(f"{name}: planning")
    mender = Mender(study, callback, None, bounds=False)
    found, solved = checked_plan(mender), mender.solved
    if found.result.status == Status.STOPPED and "interrupt" in found.result.message:
        raise KeyboardInterrupt
    model_has_chains = bool(solved.formulation.grid.model.chains)
    dispatch = "sees its whole day" if model_has_chains else "sees its own period"
    dispatch = f"{solved.formulation.rule} rule" if solved.formulation.rule else dispatch
    if mender.check is None:
        return Entry(setting, model, found, dispatch, None, tuple(remarks))
    held_out = real_days(solved.formulation.grid.parameters, held_out=True)
    found = replace(
        found,
        unseen=evaluate_out_of_sample(mender.check.study, solved),
        _sketch=plot_data(study, solved, held_out, found.dispatch_table),
    )
    return Entry(setting, model, found, dispatch, summarise(found), tuple(remarks))


def _as_model(study: Study, model: str) -> tuple[Study, list[str]]:
    """Take the keys that suit the model, and say which had to be assumed."""
    own, remarks = study.tables.uncertainty, []
    keys: dict[str, Any] = {"model": model}
    if model != "stochastic":
        keys["cvar_weight"] = 0.0
    if model == "mean_shift" and own.radius == "auto":  # which chooses only a Wasserstein ball
        own, keys["radius"] = own.model_copy(update={"radius": None}), None
    if model in ("wasserstein", "mean_shift") and own.radius is None and own.confidence is None:
        has_other = model == "mean_shift" and {own.radius_inf, own.confidence_inf} != {None}
        if not (has_other or set(SIZES[model]) & set(study.tables.compare.tune)):
            keys["confidence"] = CONFIDENCE
            remarks.append(f"The study gives no radius, so the confidence is {CONFIDENCE}.")
    is_rival = model in AMBIGUOUS[:3] and model != own.model  # its size was not set for prices
    needs_certain_prices = is_rival or own.model_copy(update=keys).refuses_prices()
    if needs_certain_prices and (prices := build_parameters(study).in_costs()):
        keys["certain"] = [*own.certain, *prices]
        remarks.append(f"It plans for the mean of {' and '.join(prices)} in each period.")
    if study.tables.flow.refine == "samples" and model != "mean_shift":
        study = with_keys(study, "flow", refine="scenarios")
    return with_keys(study, "uncertainty", **keys), remarks


def _tuned(study: Study, key: str, in_sample: Days, callback: Callback | None) -> tuple[Study, str]:
    """Choose the size of the set by k-fold cross-validation over weeks of the training days.

    Of the values with the fewest infeasible days, that of least out-of-sample cost is chosen.
    """
    table, model = study.tables.compare, study.tables.uncertainty.model
    scores: dict[float, Any] = {}
    block = min(BLOCK_DAYS, len(in_sample) // table.folds)
    if not block:
        raise ValueError(f"{study.path}: compare.folds is above the {len(in_sample)} training days")
    fold = np.arange(len(in_sample)) // block % table.folds
    values: Mapping[Any, list[float]] = table.tune

    def sized(own: Study, value: float) -> Study:
        return with_keys(own, "uncertainty", **dict.fromkeys(SIZES[model]) | {key: value})

    for k in range(table.folds):
        training, validation = np.flatnonzero(fold != k), np.flatnonzero(fold == k)
        part = with_days(study, in_sample.pick(training), in_sample.pick(validation))
        for value in values[key]:
            found, solved = _planned(sized(part, value), callback)
            run = evaluate_out_of_sample(sized(part, value), solved) if solved.dispatcher else None
            own = summarise(replace(found, unseen=run))
            score = [own.unserved_share, own.cost] if own else [math.inf, math.inf]
            scores[value] = scores.get(value, 0.0) + np.mean(fold == k) * np.array(score)
    best = min(scores, key=lambda value: tuple(np.round(scores[value], 9)))
    tried = ", ".join(f"{value:g}: {np.ravel(score)[1]:,.2f}" for value, score in scores.items())
    return sized(study, best), f"Cross-validation chose {key} = {best:g}, from the costs {tried}."
