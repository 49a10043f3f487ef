"""Keeps zarr's event loop from sleeping through a request."""

import asyncio
from contextlib import suppress
from weakref import WeakSet

from zarr.core.sync import sync

_TICK_S = 0.1
_ticking: WeakSet[asyncio.AbstractEventLoop] = WeakSet()


def keep_ticking() -> None:
    """Have the loop look for work by itself, so that a lost wake-up costs one tick.

    Zarr works in a thread of its own, which asyncio wakes through a socket. Under Wine about one
    wake-up in some ten thousand never arrives, and zarr then waits for ever.
    """
    while True:
        with suppress(TimeoutError):  # This request's own wake-up may be the lost one.
            sync(_start(), timeout=5 * _TICK_S)
            return


async def _start() -> None:
    if (loop := asyncio.get_running_loop()) not in _ticking:
        _ticking.add(loop)
        _tick(loop)


def _tick(loop: asyncio.AbstractEventLoop) -> None:
    loop.call_later(_TICK_S, _tick, loop)
