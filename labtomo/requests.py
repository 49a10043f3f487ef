"""What labtomo asks of the person at the table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Request:
    """One thing to be done by hand.

    `text` is the sentence that a person reads. `action` and `arguments` say the same to a
    simulated table, which carries it out by itself. `fields` names what the person must type.
    """

    text: str
    action: str
    arguments: Mapping[str, str | float] = field(default_factory=dict)
    fields: tuple[str, ...] = ()


Operator = Callable[[Request], Sequence[str] | None]
"""Returns once the request has been carried out, with an answer for each of its fields, if any."""
