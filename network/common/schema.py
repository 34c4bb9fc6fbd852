"""What all tables of a study file have in common."""

import difflib
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError


class Table(BaseModel):
    """A table that refuses unknown keys, NaN, infinity and values of another type.

    The docstring of each key goes into the reference of keys.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def _as_name(value: Any) -> Any:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


Name = Annotated[str, BeforeValidator(_as_name), Field(min_length=1)]
Places = Literal["all"] | Annotated[list[Name], Field(min_length=1)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1)]
WEEKDAYS = "mon", "tue", "wed", "thu", "fri", "sat", "sun"
Weekday = (
    Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"] | Annotated[int, Field(ge=1, le=7)]
)


class PricePeriod(Table):
    """One period of a tariff. A later one overrides those before it."""

    price: float
    """For a MWh. A later period overrides those before it."""
    months: Annotated[list[Annotated[int, Field(ge=1, le=12)]], Field(min_length=1)] | None = None
    """Else all."""
    weekdays: Annotated[list[Weekday], Field(min_length=1)] | None = None
    """By name, or from 1 for Monday. Else all."""
    hours: Annotated[list[Annotated[int, Field(ge=0, le=23)]], Field(min_length=1)] | None = None
    """Each by its start on the local clock, so 16 runs until 17:00. Else all."""


# One price, one for each hour of the day, or the name of a series column.
Price = float | Annotated[list[float], Field(min_length=24, max_length=24)] | str
# Or else the periods of a tariff, which a study turns into a column.
Tariff = Price | Annotated[list[PricePeriod], Field(min_length=1)]


def describe_errors(error: ValidationError, tables: Any, root: type[Table]) -> str:
    """Describe pydantic's errors by study key, one line for each."""
    faults: dict[str, list[str]] = {}
    for fault in error.errors():
        # pydantic puts the names of a union's members among the keys, so follow the real tables.
        keys, inside = [], tables
        for part in fault["loc"]:
            here = part in inside if isinstance(inside, dict) else isinstance(part, int)
            if here and isinstance(inside, dict | list):
                keys.append(str(part))
                inside = inside[part]  # type: ignore[index]
        last, rule = str(fault["loc"][-1]), fault["msg"].removeprefix("Input ")
        if fault["type"] == "extra_forbidden":
            near = difflib.get_close_matches(last, _all_keys(root) - {last}, 1)
            rule = "is an unknown key" + (f"; did you mean {near[0]}?" if near else "")
        elif fault["type"] == "missing":
            keys, rule = [*keys, last], "is missing"
        elif fault["type"] == "union_tag_not_found":
            keys, rule = [*keys, "kind"], "is missing"
        elif fault["type"] == "union_tag_invalid":
            context = fault["ctx"]
            keys = [*keys, "kind"]
            rule = f"is {context['tag']!r}, but should be one of {context['expected_tags']}"
        elif fault["type"] == "model_type":
            rule = "should be a table"
        elif ".".join(keys) not in faults:
            rule = f"is {reprlib.repr(fault['input'])}, but {rule[0].lower()}{rule[1:]}"
        faults.setdefault(".".join(keys), []).append(rule)
    return "\n".join(f"{key} {', or '.join(rules)}" for key, rules in faults.items())


def _all_keys(root: type[Table]) -> set[str]:
    schema = root.model_json_schema()
    return {key for table in (schema, *schema["$defs"].values()) for key in table["properties"]}


@contextmanager
def about(where: object) -> Iterator[None]:
    """Say where in a study a ValueError arose."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None
