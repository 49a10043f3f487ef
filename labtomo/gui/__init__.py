"""The window: PyMeasure's queue around labtomo's procedures. It needs the extra `gui`."""

import os
import signal
import sys
from importlib import import_module
from pathlib import Path

from labtomo.errors import InputError

_SCREEN_VARIABLES = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")


def main(bench: Path | None = None, mock: str | None = None, out: Path | None = None) -> None:
    """Open the window with these choices filled in, and return when it is closed."""
    try:
        # PyMeasure and pyqtgraph each adopt the Qt binding that is already loaded.
        for name in ("PySide6.QtWidgets", "pyqtgraph"):
            import_module(name)
    except ModuleNotFoundError as error:
        raise InputError(
            f"The window needs the extra 'gui', but {error.name} is missing. "
            'In labtomo\'s folder, run: pip install ".[gui]"'
        ) from None
    except ImportError as error:
        raise InputError(f"Qt cannot start: {error}. Install that system library.") from None
    if sys.platform == "linux" and not any(map(os.environ.get, _SCREEN_VARIABLES)):
        raise InputError("There is no screen to open the window on. Use labtomo run instead.")

    from PySide6.QtWidgets import QApplication

    from labtomo.gui.window import Window
    from labtomo.procedures.closing import on_ending_signals

    application = QApplication.instance() or QApplication(["labtomo"])
    window = Window(bench, mock, out)
    window.show()
    previous = signal.signal(signal.SIGINT, lambda *_: window.close())
    try:
        with on_ending_signals(window.stop_and_close):
            application.exec()
    finally:
        signal.signal(signal.SIGINT, previous)
