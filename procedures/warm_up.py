"""Getting the analysis ready during a run."""

from contextlib import suppress
from importlib import import_module
from threading import Lock, Thread

from labtomo.data.dataset import DataSet
from labtomo.estimators import dispatch
from labtomo.options.analysis import Method
from labtomo.procedures.events import Counted, Event
from labtomo.report.waiting import shown_activity

_LONGEST_IMPORTS_S = 2.0


class WarmUp:
    """A listener that has the analysis imported and compiled while the motors move."""

    def __init__(self, method: Method | None, *, report: bool) -> None:
        self._method, self._report = method, report
        self._once = Lock()
        self._thread: Thread | None = None
        self._is_awaited = False

    def __call__(self, event: Event) -> None:
        if isinstance(event, Counted) and event.data and self._once.acquire(blocking=False):
            self._thread = Thread(target=self._warm, args=[event.data], daemon=True)
            self._thread.start()

    def wait(self) -> None:
        """The result comes first, so the report is prepared only in time that is spare."""
        self._is_awaited = True
        if self._thread:
            with shown_activity():
                self._thread.join(_LONGEST_IMPORTS_S)
                if self._thread.is_alive():  # It compiles, and will wait for a second process.
                    self._warm_report()
                self._thread.join()

    # Whatever fails in these fails again, and is reported, in the analysis itself.
    def _warm(self, data: DataSet) -> None:
        with suppress(Exception):
            import_module("labtomo.store.zarr_record")
            dispatch.warm_up(data, self._method)
        if not self._is_awaited:
            self._warm_report()

    def _warm_report(self) -> None:
        if self._report:
            with suppress(Exception):
                import_module("labtomo.report.html").warm_up()
