"""The bytes that passed over a table's ports, with the bench and what was made of them."""

import json
import re
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from labtomo.formats.documents import check_format, parse_json, validate
from labtomo.formats.text import MEGABYTE, FilePath, decode, read_bytes

TRANSCRIPT_FORMAT = 1

_PLAIN_TEXT = re.compile(rb"[ -~\r\n]*")
_LARGEST_FILE = 200 * MEGABYTE


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Traffic(_Part):
    """What happened at one port. Its bytes are `text` where a person can read them, else `hex`.

    After `cut`, the port's traffic was no longer kept.
    """

    time_s: float = Field(ge=0, le=1e6)
    address: str
    event: Literal["opened", "sent", "received", "lost", "cut"]
    text: str = Field(default="", pattern=r"^[\x00-\x7f]*$")
    hex: str = Field(default="", pattern=r"^([0-9a-f]{2})*$")

    @classmethod
    def of(cls, time_s: float, address: str, event: Any, data: bytes) -> Self:
        content = {"text": data.decode()} if _PLAIN_TEXT.fullmatch(data) else {"hex": data.hex()}
        return cls(time_s=round(time_s, 6), address=address, event=event, **content)

    @property
    def data(self) -> bytes:
        return self.text.encode() + bytes.fromhex(self.hex)


class Transcript(_Part):
    """`bench` has its calibration applied. Each finding has a `part`, a `verdict` and a `text`."""

    format: Literal[1]
    versions: dict[str, str]
    simulated: bool
    bench: dict[str, Any]
    findings: list[dict[str, str]]
    traffic: list[Traffic]

    def as_json(self) -> str:
        """With a line for each event."""
        head = json.dumps(self.model_dump(exclude={"traffic"}), indent=1).removesuffix("\n}")
        lines = ",\n".join(event.model_dump_json(exclude_defaults=True) for event in self.traffic)
        return f'{head},\n "traffic": [\n{lines}\n]}}\n'


def read_transcript(path: FilePath) -> Transcript:
    document = parse_json(decode(read_bytes(path, _LARGEST_FILE), str(path)), str(path))
    if isinstance(document, dict):
        check_format(document.get("format"), TRANSCRIPT_FORMAT, str(path))
    return validate(Transcript, document, str(path))
