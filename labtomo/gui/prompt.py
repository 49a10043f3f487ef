"""The dialog in which the operator is asked to do or to type something."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDialog, QDialogButtonBox, QFormLayout, QLabel, QLineEdit, QWidget

from labtomo.gui.watch import Question


class Prompt(QDialog):
    """Closing it in any way answers the question."""

    def __init__(self, question: Question, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("labtomo")
        self._question = question
        self.label = _plain(question.text)
        self.label.setWordWrap(True)
        self.entries = [QLineEdit() for _ in question.fields]
        self.buttons = QDialogButtonBox()
        done = self.buttons.addButton("Done", QDialogButtonBox.ButtonRole.AcceptRole)
        stop = self.buttons.addButton("Stop the run", QDialogButtonBox.ButtonRole.RejectRole)
        done.setDefault(True)
        stop.setAutoDefault(False)
        self.buttons.accepted.connect(self._accept_if_filled)
        self.buttons.rejected.connect(self.reject)
        self.finished.connect(self._answer)
        form = QFormLayout(self)
        form.addRow(self.label)
        for field, entry in zip(question.fields, self.entries, strict=True):
            form.addRow(_plain(field), entry)
        form.addRow(self.buttons)
        self.setMinimumWidth(380)

    def _accept_if_filled(self) -> None:
        """Enter moves on to the next empty field."""
        if empty := [entry for entry in self.entries if not entry.text().strip()]:
            empty[0].setFocus()
        else:
            self.accept()

    def _answer(self, result: int) -> None:
        self._question.typed = [entry.text() for entry in self.entries]
        self._question.is_done = result == QDialog.DialogCode.Accepted
        self._question.answered.set()


def _plain(text: str) -> QLabel:
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    return label
