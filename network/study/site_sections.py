"""The [site], [[outage]] and [finance] tables of a study."""

from datetime import datetime
from typing import Annotated

from pydantic import Field

from gridhedge.network.common.schema import Count, Name, NotNegative, Positive, Table
from gridhedge.network.feeder.feeder import Feeder

NOMINAL_KV = 0.4  # of a site's one bus, on which nothing depends


class SiteTable(Table):
    """In place of [feeder]: one bus, at which every asset stands."""

    load_mw: Positive
    """The nominal load, which the load's profile multiplies. Assets then need no `buses`."""
    load_mvar: NotNegative = 0.0
    """The nominal reactive load."""

    def feeder(self) -> Feeder:
        return Feeder.from_lines(
            buses=["site"], line_from=[], line_to=[], r_pu=0.0, x_pu=0.0, base_kv=NOMINAL_KV,
            load_mw=self.load_mw, load_mvar=self.load_mvar,
        )  # fmt: skip


class OutageTable(Table):
    """A failure of the grid that the plan must ride through."""

    hours: Positive
    """How long the grid fails."""
    start: Annotated[datetime, Field(strict=False)] | None = None
    """When it does, on the study's clock. Else at any hour of the data."""
    critical_share: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The share of each load that must be served."""

    @property
    def name(self) -> str:
        when = f" from {self.start:%Y-%m-%d %H:%M}" if self.start else ""
        return f"outage of {self.hours:g} h{when}"


class FinanceTable(Table):
    """For the money figures of a plan."""

    years: Annotated[Count, Field(le=100)] | None = None
    """The life of the project. Else the longest lifetime of an asset, or the horizon."""
    discount_rate: Annotated[float, Field(ge=0, le=1)] | None = None
    """A fraction, which is also the default `interest_rate`. Else the highest of those."""
    currency: Name | None = None
    """What the output calls the money, such as `"EUR"`. Nothing is converted."""
