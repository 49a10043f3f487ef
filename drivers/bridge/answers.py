"""What a laboratory's functions return: positions, readings, counts and time tags."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import inf
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtomo.drivers.roles import OVERLOAD

Tags = tuple[NDArray[np.int64], NDArray[np.int16]]

# As a server that speaks JSON would write a key: "1", or "1,2".
_TEXT_KEY = re.compile(r"\(?\d+( *[,&] *\d+)*\)?", re.ASCII)
# Fewer tags than this say too little about the length of their gate.
_TAGS_TO_JUDGE = 50


class UnusableAnswer(ValueError):
    """Its text follows the words "the function returned"."""


def number_of(answer: Any) -> float:
    """A position or a reading. One that carries a unit is refused, since that would be dropped."""
    if not isinstance(answer, bool) and not hasattr(answer, "units"):
        with suppress(TypeError, ValueError, OverflowError):
            if abs(number := float(answer)) < OVERLOAD:
                return number
    raise UnusableAnswer(f"{repr(answer)[:60]}. It must return a plain number, and no overload")


def are_tags(answer: Any) -> bool:
    """Whether `answer` has the form of time tags, and not that of counts."""
    if isinstance(answer, Mapping):
        return any(_channels_of(key) and _is_array(value) for key, value in answer.items())
    if _is_array(answer) and len(answer) == 2 and all(map(_is_array, answer)):
        return True
    raise UnusableAnswer(
        f"{repr(answer)[:60]}. It must return counts, such as {{1: 20113, 2: 19870, "
        "(1, 2): 1204}, or time tags as (times, channels)"
    )


def counts_of(answer: Mapping[Any, Any], wanted: Sequence[Sequence[int]]) -> list[int]:
    """The count of each channel or group in `wanted`. One that is missing is not taken for zero."""
    counts = []
    for channels in wanted:
        name = channels[0] if len(channels) == 1 else tuple(channels)
        found = [value for key, value in answer.items() if _channels_of(key) == sorted(channels)]
        if not found:
            raise UnusableAnswer(
                f"no count for {name}, only for {repr(list(answer))[:120]}. It must give the "
                "singles of every detector and each coincidence, with 0 where there was none"
            )
        if not (_is_number(count := found[0]) and 0 <= count < 2**63 and count == int(count)):
            raise UnusableAnswer(f"{count!r} for {name}. It must give whole counts, not rates")
        if any(other != count for other in found):
            raise UnusableAnswer(f"different counts for {name}. It must give each once")
        counts.append(int(count))
    return counts


def live_time_of(answer: Mapping[Any, Any], asked_s: float) -> float:
    """The gate's true length, where the answer states it."""
    seconds = answer.get("seconds", asked_s)
    if not (_is_number(seconds) and 0 < seconds < inf):
        raise UnusableAnswer(f"{seconds!r} as its seconds. That must be a positive number")
    return float(seconds)


def tags_of(answer: Any, tick_ps: float, asked_s: float) -> tuple[Tags, float]:
    """The tags of the last `asked_s`, in order and in ps from the first; and their live time."""
    ticks, channels = _columns(answer)
    if not len(ticks):
        return (np.empty(0, np.int64), np.empty(0, np.int16)), asked_s
    order = np.argsort(ticks, kind="stable")
    ticks, channels = ticks[order] - ticks[order[0]], channels[order]
    span_s = float(ticks[-1]) * tick_ps / 1e12
    is_telling = len(ticks) >= _TAGS_TO_JUDGE
    if span_s > 2 * asked_s or (is_telling and span_s < asked_s / 2):
        raise UnusableAnswer(
            f"tags that span {span_s:.3g} s, for a gate of {asked_s:g} s. Check that tick_ps is "
            f"{tick_ps:g}, that old tags are dropped before the gate, and that no buffer overflows"
        )
    if tick_ps == int(tick_ps):
        times = ticks.astype(np.int64) * int(tick_ps)
    else:
        times = np.rint(ticks * tick_ps).astype(np.int64)
    # The earliest tags of a gate that is too long may be from before the plates came to rest.
    first = times.searchsorted(times[-1] - round(asked_s * 1e12))
    is_short = is_telling and span_s < asked_s * (1 - _TAGS_TO_JUDGE / 2 / len(ticks))
    return (times[first:], channels[first:]), span_s if is_short else asked_s


def _columns(answer: Any) -> tuple[NDArray[np.integer], NDArray[np.int16]]:
    if isinstance(answer, Mapping):
        inputs = [(_channels_of(key), value) for key, value in answer.items()]
        lists = [(key[0], _whole(value, "times")) for key, value in inputs if len(key) == 1]
        ticks = np.concatenate([np.empty(0, np.int64), *(times for _, times in lists)])
        channels = np.repeat([channel for channel, _ in lists], [len(t) for _, t in lists])
    else:
        ticks, channels = _whole(answer[0], "times"), _whole(answer[1], "channels")
    if len(ticks) != len(channels):
        raise UnusableAnswer(f"{len(ticks)} times and {len(channels)} channels. Give one for each")
    if (channels != channels.astype(np.int16)).any():
        raise UnusableAnswer("channel numbers beyond 32767. The order is (times, channels)")
    return ticks, channels.astype(np.int16)


def _whole(values: Any, what: str) -> NDArray[np.int64]:
    refusal = UnusableAnswer(f"{what} that are not a list of whole numbers. Times count in tick_ps")
    try:
        array = np.asarray(values)
    except ValueError:
        raise refusal from None
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise refusal
    if array.dtype.kind == "f":
        exact = 2.0 ** (np.finfo(array.dtype).nmant + 1)
        if not ((array == np.rint(array)) & (abs(array) <= exact)).all():
            raise refusal
    return array.astype(np.int64)


def _channels_of(key: object) -> list[int]:
    """The channels that a key names, sorted; none if it is some other key."""
    if isinstance(key, str):
        return sorted(map(int, re.findall(r"\d+", key))) if _TEXT_KEY.fullmatch(key) else []
    parts: Any = key if isinstance(key, tuple | frozenset) else [key]
    return sorted(map(int, parts)) if all(isinstance(p, Integral) for p in parts) else []


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_array(value: object) -> bool:
    is_sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return is_sized and not isinstance(value, str | bytes | Mapping)
