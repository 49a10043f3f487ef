"""Delivers events on a thread of their own, so that no listener can delay or break a run."""

import logging
from collections.abc import Callable, Iterable
from queue import SimpleQueue
from threading import Thread
from typing import Self

from labtomo.procedures.events import Event, Listener

log = logging.getLogger(__name__)

_LONGEST_FAREWELL_S = 30.0


class Announcer:
    """Leaving its `with` block waits, though not for ever, until all events are delivered."""

    def __init__(self, listeners: Iterable[Listener]) -> None:
        self._listeners = list(listeners)
        self._queue: SimpleQueue[Event | Callable[[], Event] | None] = SimpleQueue()
        self._thread = Thread(target=self._deliver, name="labtomo-listeners", daemon=True)

    def __call__(self, event: Event | Callable[[], Event]) -> None:
        """Queue an event, or a function that makes it. Safe inside a signal handler."""
        if self._listeners:
            self._queue.put(event)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._queue.put(None)
        self._thread.join(_LONGEST_FAREWELL_S)

    def _deliver(self) -> None:
        while (queued := self._queue.get()) is not None:
            try:
                event = queued() if callable(queued) else queued
            except Exception as error:
                log.warning("A setting cannot be shown, but it is stored: %r", error)
                continue
            for listener in list(self._listeners):
                try:
                    listener(event)
                except Exception as error:
                    log.warning("A listener failed, and the run goes on without it: %r", error)
                    self._listeners.remove(listener)
