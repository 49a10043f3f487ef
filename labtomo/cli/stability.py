"""The rates as a run: shown as ever, and stored with their table and plot."""

from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from typing import TYPE_CHECKING, Any

from labtomo.cli.output import results_console, say, show
from labtomo.cli.rates import show_rates

if TYPE_CHECKING:
    from labtomo.procedures.bench import Bench

TABLE, PLOT = "rates.csv", "rates.pdf"


def log_rates(bench: "Bench", folder: Path, **parameters: Any) -> None:
    """Count into a new run until the last gate or Ctrl+C, which is this run's usual end."""
    from labtomo.analysis.stored import conclude
    from labtomo.files import write_figure
    from labtomo.formats.results_table import write_rates
    from labtomo.procedures.events import Counted, Ended, Event, Notice
    from labtomo.procedures.interrupts import Interrupted
    from labtomo.procedures.stability import StabilityLog
    from labtomo.report.figures import figure
    from labtomo.store.reader import read_run

    readings: SimpleQueue[Any] = SimpleQueue()
    shown = (iter(readings.get, None), results_console(), bench.simulated, bench.rig.counter.unit)
    display = Thread(target=show_rates, args=shown, daemon=True)

    def listener(event: Event) -> None:
        if isinstance(event, Counted):
            readings.put(event.rates_hz)
        elif isinstance(event, Notice):
            say(event.text)
        elif isinstance(event, Ended):
            readings.put(None)

    display.start()
    try:
        result = StabilityLog(bench, out=folder, listeners=[listener], **parameters).run()
    except Interrupted:
        if not (contents := read_run(folder).contents).rows:
            raise
        result = conclude(contents, folder, None, report=True)
    finally:
        readings.put(None)
        display.join()
    write_rates(result.data, folder / TABLE)
    write_figure(folder / PLOT, figure(result, "rates"))
    show(result, as_json=False)
    say(f"Stored in {folder}, with the table {TABLE}, the plot {PLOT} and a report")
