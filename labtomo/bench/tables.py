"""What all the tables of a bench file are made of."""

from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, field_validator

Name = Annotated[str, Field(pattern=r"^[\w-]{1,40}$")]
Tolerance = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Limits = Annotated[list[float], Field(min_length=2, max_length=2)]


class Table(BaseModel):
    """A table of the bench file. Unknown keys and loosely typed values are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class DeviceSpec(Table):
    """A driver and where its device is. Further keys are the driver's own options."""

    model_config = ConfigDict(extra="allow")

    driver: str
    address: str = ""

    @field_validator("address", mode="before")
    @classmethod
    def _serial_number_needs_no_quotes(cls, address: object) -> object:
        return str(address) if isinstance(address, int) and 10**7 <= address < 10**8 else address

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


def refuse_repeats(what: str, values: Iterable[object]) -> None:
    for value, times in Counter(values).items():
        if times > 1:
            raise ValueError(f"{what} {value!r} is used more than once")
