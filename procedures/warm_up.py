"""Getting the analysis ready during a run."""

from contextlib import suppress
from importlib import import_module
from threading import Lock, Thread

from labtomo.data.dataset import DataSet
from labtomo.estimators import dispatch
from labtomo.options.analysis import Method
from labtomo.procedures.events import Counted, Event
from labtomo.report.waiting import shown_activity


class WarmUp:
    """A listener that has the analysis imported and compiled while the motors move."""

    def __init__(self, method: Method | None, *, report: bool) -> None:
        self._method, self._report = method, report
        self._once = Lock()
        self._thread: Thread | None = None

    def __call__(self, event: Event) -> None:
        if isinstance(event, Counted) and event.data and self._once.acquire(blocking=False):
            self._thread = Thread(target=self._warm, args=[event.data], daemon=True)
            self._thread.start()

    def wait(self) -> None:
        if self._thread:
            with shown_activity():
                self._thread.join()

    def _warm(self, data: DataSet) -> None:
        # Whatever fails here fails again, and is reported, in the analysis itself.
        with suppress(Exception):
            import_module("labtomo.store.zarr_record")
            dispatch.warm_up(data, self._method)
            if self._report:
                import_module("labtomo.report.html").warm_up()
