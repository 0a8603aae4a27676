"""What is said of alarms. Plain dicts, like the results that hold them."""

from datetime import datetime
from typing import Annotated

from pydantic import Field
from typing_extensions import TypedDict

from engine.alarms.spells import Kind
from engine.scoring.results import Mover


class StandingAlarm(TypedDict):
    kind: Kind
    since: Annotated[datetime, Field(description="It has stood without a break from then on.")]
    block: str | None
    columns: Annotated[list[str], Field(description="Those to look at, the most telling first.")]


class Movement(TypedDict):
    """How far the plant has moved from its training, over about the last hundred steps."""

    distance: Annotated[
        float, Field(description="Above 1, the average step lies outside the trained limits.")
    ]
    movers: list[Mover]
