"""How much of the stochastic plan's regret `radius = "auto"` removes, on one bus.

A plan sizes diesel and PV from a few random days. Its regret is its cost on the whole year less
that of the best plan for the year, both by a closed form. ERCOT and Ouessant are read from
$GRIDHEDGE_EXTERNAL_DATA.
"""

import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from gridhedge.bench.workload import Answer, Case, Side, Trial, Workload
from gridhedge.formulations.api.solve import solve
from gridhedge.formulations.results.result import Status
from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.days import HOURS, random_days
from gridhedge.network.study.formulate import formulate
from gridhedge.network.study.study import Study, read_study, with_days, with_keys

GAP = 1e-5  # far below the regrets, of about 1 %
FIRST_SEED = 1000  # the rule was chosen on seeds below 300
MOST_MW = 10.0
LINES = "From,To,R (ohm),X (ohm),P (kW)\nsource,site,0.001,0.001,1000\n"
STUDY = f"""format = 2
feeder = {{ file = "lines.csv", base_kv = 20, source_bus = "source" }}
flow = {{ law = "linear" }}
load = [{{ profile = "load" }}]
replay = {{ mend = false }}

[[asset]]
kind = "dispatchable"
name = "diesel"
buses = ["site"]
capacity_mw = {MOST_MW}
continuous = true

[[asset]]
kind = "renewable"
name = "pv"
profile = "pv"
buses = ["site"]
capacity_mw = {MOST_MW}
continuous = true

[[asset]]
kind = "shedding"
"""


@dataclass(frozen=True)
class Prices:
    """The defaults are about those of an island: annuities at 5 %, with upkeep."""

    diesel_per_mw_year: float = 63_000.0
    pv_per_mw_year: float = 105_000.0
    fuel_per_mwh: float = 280.0
    shed_per_mwh: float = 5000.0


@dataclass(frozen=True)
class Year:
    """The cost of a day, on average over hours of `load` (MW) and `pv` (MW for each MW built)."""

    load: Floats
    pv: Floats
    prices: Prices

    def cost(self, diesel_mw: float, pv_mw: float) -> float:
        own, net = self.prices, np.maximum(self.load - pv_mw * self.pv, 0.0)
        served = np.minimum(net, diesel_mw)
        hourly = own.fuel_per_mwh * served + own.shed_per_mwh * (net - served)
        built = own.diesel_per_mw_year * diesel_mw + own.pv_per_mw_year * pv_mw
        return float(built / 365 + HOURS * hourly.mean())

    def least_cost(self) -> float:
        """For given PV, the best diesel is a quantile of the net load, and the cost is convex."""
        own = self.prices
        short = own.diesel_per_mw_year / (365 * HOURS * (own.shed_per_mwh - own.fuel_per_mwh))

        def cost(pv_mw: float) -> float:
            net = np.maximum(self.load - pv_mw * self.pv, 0.0)
            return self.cost(float(np.quantile(net, 1 - short, method="inverted_cdf")), pv_mw)

        return float(minimize_scalar(cost, bounds=(0, MOST_MW), options={"xatol": 1e-9}).fun)


def one_bus(series: Mapping[str, Any], prices: Prices) -> Study:
    """`series` is a [[series]] table that gives the columns "load" and "pv"."""
    changes = {
        "series": [dict(series)],
        "asset.0.investment_per_mw_year": prices.diesel_per_mw_year,
        "asset.0.cost_per_mwh": prices.fuel_per_mwh,
        "asset.1.investment_per_mw_year": prices.pv_per_mw_year,
        "asset.2.cost_per_mwh": prices.shed_per_mwh,
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "lines.csv").write_text(LINES)
        Path(folder, "study.toml").write_text(STUDY)
        return read_study(folder, changes)


def regrets(trial: Trial, series: Mapping[str, Any], days: int, prices: Prices) -> Answer:
    """Both models plan on the same draws. `costs` has each draw's two regrets, as shares."""
    study, draws = one_bus(series, prices), trial.size.pick(warm_up=1, quick=3, full=200)
    history = study.history
    year = Year(history.column("load").ravel(), history.column("pv").ravel(), prices)
    costs, optimal = np.full((draws, 2), np.inf), 0
    with trial.timed():
        for draw in range(draws):
            seed = FIRST_SEED + draws * trial.number + draw
            drawn = with_days(study, history, None, random_days(history, days, seed))
            for k, model in enumerate(("stochastic", "wasserstein")):
                own = formulate(with_keys(drawn, "uncertainty", model=model, radius="auto"))
                result = solve(
                    own.problem,
                    own.uncertainty,
                    gap=GAP,
                    time_limit=trial.time_limit / draws,
                    threads=trial.threads,
                )
                optimal += result.status == Status.OPTIMAL
                if result.x is not None:
                    costs[draw, k] = year.cost(*(MOST_MW * result.x))
    regret = costs / year.least_cost() - 1
    stochastic, auto = regret.mean(axis=0).tolist()
    figures = {
        "draws": draws,
        "stochastic_regret_percent": 100 * stochastic,
        "auto_regret_percent": 100 * auto,
        "removed_percent": 100 * (1 - auto / stochastic),
        "draws_made_worse": int(np.count_nonzero(regret[:, 1] > regret[:, 0] + GAP)),
    }
    return Answer(regret, stopped=optimal < costs.size, figures=figures)


def _series() -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {
        "Germany": {"file": "germany-2018", "columns": {"load": "residential", "pv": "pv"}}
    }
    if data := os.environ.get("GRIDHEDGE_EXTERNAL_DATA"):
        folder = Path(data, "series").resolve()
        found["ERCOT"] = {
            "file": str(folder / "ercot_2020_2021_hourly.csv"),
            "columns": {"load": "load_ercot_mw", "pv": "solar_mw"},
            "divide_by": {"load": "peak", "pv": "peak"},
            "last_day": date(2020, 12, 31),
        }
        found["Ouessant"] = {
            "file": str(folder / "Ouessant_data_2016.csv"),
            "columns": {"load": "Load", "pv": "Ppv1k"},
            "divide_by": {"load": "peak", "pv": 1000},
        }
    return found


AUTO_RADIUS = Workload(
    "auto-radius",
    'the regret of the stochastic plan and of radius = "auto", on 7 and 14 random days',
    tuple(
        Case(
            f"{name}, {days} days",
            (Side("gridhedge", partial(regrets, series=series, days=days, prices=Prices())),),
        )
        for name, series in _series().items()
        for days in (7, 14)
    ),
    time_limit=600,
    quick_time_limit=30,
    repeats=1,
)
