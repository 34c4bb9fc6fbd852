"""Assets. Each is one [[asset]] table of a study, and adds its own named columns and rows."""

from typing import Annotated

from pydantic import Field

from gridhedge.network.assets.connection import Connection
from gridhedge.network.assets.lines import Reinforcement, Replacement
from gridhedge.network.assets.slack import Shedding, Spill
from gridhedge.network.assets.storage import Battery
from gridhedge.network.assets.units import Dispatchable, Renewable
from gridhedge.network.assets.voltage import Capacitors, Compensator, Regulator

Asset = Annotated[
    Dispatchable
    | Renewable
    | Battery
    | Reinforcement
    | Replacement
    | Capacitors
    | Compensator
    | Regulator
    | Connection
    | Shedding
    | Spill,
    Field(discriminator="kind"),
]
