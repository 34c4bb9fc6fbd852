"""The tables of a study file."""

from typing import Annotated, Literal

from pydantic import Field

from gridhedge.network.assets import Asset
from gridhedge.network.common.schema import Count, Name, NotNegative, Table
from gridhedge.network.flow_models.select import FlowTable
from gridhedge.network.model.periods import DaysTable, HorizonTable
from gridhedge.network.study.feeder_section import FeederTable
from gridhedge.network.study.hosting_section import HostingTable
from gridhedge.network.study.series_section import SeriesTable
from gridhedge.network.study.site_sections import FinanceTable, OutageTable, SiteTable
from gridhedge.network.study.uncertainty_section import ModelName, UncertaintyTable


class LoadTable(Table):
    """Without `buses`, the profile serves every bus that no other table lists.

    A `synthetic_mix` of columns gives each bus an active and a reactive profile of its own instead.
    """

    profile: Name | None = None
    """The column that multiplies the nominal P and Q."""
    synthetic_mix: Annotated[list[Name], Field(min_length=1)] | None = None
    """Instead, each bus's P and Q get a random mix of these columns, each shifted by up to 21
    days."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The random seed of that mix."""
    buses: Annotated[list[Name], Field(min_length=1)] | None = None
    """Whose loads it serves; else all that no other table lists."""


class SolverTable(Table):
    gap: NotNegative = 0.01
    """The relative optimality gap at which to stop."""
    time_limit_s: NotNegative | None = None
    """For one plan, with its AC check and its replay."""
    method: Name = "auto"
    """As in `solve`."""
    solver: Name = "auto"
    """As in `solve`."""
    threads: Count | None = None
    """Else every core."""


class EmissionsTable(Table):
    cap_t_year: NotNegative | None = None
    """The yearly cap on all emissions: those of purchases and of every generator."""


class ReplayTable(Table):
    lookahead_hours: Annotated[int, Field(ge=0, le=168)] = 24
    """How far the dispatch of each day sees past its end."""
    mend: bool = True
    """Solves again with tighter limits and more days, until the model and the replay agree."""


class CompareTable(Table):
    models: Annotated[list[ModelName], Field(min_length=1)] | None = None
    """Else the deterministic, stochastic, robust and a distributionally robust model, and the
    study's own."""
    tune: dict[
        Literal["radius", "confidence", "budget", "budget_share", "support_sigmas"],
        Annotated[list[NotNegative], Field(min_length=1)],
    ] = Field(default_factory=dict)
    """Values of `radius`, `confidence`, `budget`, `budget_share` or `support_sigmas`, to choose
    from by cross-validation."""
    folds: Annotated[int, Field(ge=2)] = 3
    """The number of folds in that cross-validation."""


class StudyFile(Table):
    format: int
    """The version of this layout: 2. [Format 1](studies.md#format-1) has other defaults."""
    name: Name | None = None
    """What the output calls the study; else the file's name."""
    feeder: FeederTable | None = None
    site: SiteTable | None = None
    flow: FlowTable = FlowTable()
    series: Annotated[list[SeriesTable], Field(min_length=1)]
    days: DaysTable = DaysTable()
    horizon: HorizonTable | None = None
    load: list[LoadTable] = Field(default_factory=list)
    asset: list[Asset] = Field(default_factory=list)
    uncertainty: UncertaintyTable = UncertaintyTable()
    outage: list[OutageTable] = Field(default_factory=list)
    finance: FinanceTable = FinanceTable()
    emissions: EmissionsTable = EmissionsTable()
    replay: ReplayTable = ReplayTable()
    solver: SolverTable = SolverTable()
    compare: CompareTable = CompareTable()
    hosting: HostingTable = HostingTable()

    @property
    def has_yearly_limit(self) -> bool:
        keys = "emission_cap_t_year", "yearly_power_factor"
        limits = [getattr(asset, key, None) for asset in self.asset for key in keys]
        return any(limit is not None for limit in (self.emissions.cap_t_year, *limits))
