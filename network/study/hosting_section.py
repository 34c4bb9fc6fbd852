"""The [hosting] table: what `gridhedge hosting` adds to the feeder."""

from typing import Annotated, Literal

from pydantic import Field

from gridhedge.network.common.schema import Name, Places, Table


class HostingTable(Table):
    """Only `gridhedge hosting` reads it."""

    profile: Name | None = None
    """The output of the new generation, a column from 0 to 1. Else it is that of the first
    candidate renewable asset, or full output at all times if there is none."""
    buses: Places | None = None
    """The buses that take generation together. Else those of the candidates with that profile, or
    `"all"`, which leaves out the source."""
    power_factor: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The fixed power factor of the new generation."""
    reactive: Literal["absorb", "inject"] = "absorb"
    """The direction of its reactive power, at a power factor below 1."""
    curtailed_share: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The share of its available energy that may be curtailed in each year."""
    uncertainty: bool = True
    """Also gives the capacity for the study's uncertainty set."""
