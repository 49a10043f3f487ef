import sys

import pytest

from labtomo import gui
from labtomo.errors import InputError


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "PySide6.QtWidgets", None)
    with pytest.raises(InputError, match=r'pip install "\.\[gui\]"'):
        gui.main()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a screen")
def test_a_missing_screen_is_explained_before_qt_aborts(monkeypatch):
    pytest.importorskip("PySide6.QtWidgets", exc_type=ImportError)
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(InputError, match="no screen"):
        gui.main()
