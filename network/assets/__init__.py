"""Assets. Each is one [[asset]] table of a study, and adds its own named columns and rows."""

from typing import Annotated

from pydantic import Field

from gridhedge.network.assets.connection import Connection
from gridhedge.network.assets.lines import Reinforcement
from gridhedge.network.assets.slack import Shedding, Spill
from gridhedge.network.assets.units import Dispatchable, Renewable

Asset = Annotated[
    Dispatchable | Renewable | Reinforcement | Connection | Shedding | Spill,
    Field(discriminator="kind"),
]
