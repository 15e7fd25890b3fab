"""Asking for the name of a file to write."""

from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QWidget


def ask_to_save(parent: QWidget, kind: str, name: str) -> Path | None:
    """A path with the suffix of ``name``, or None if the user declines.

    Raises ValueError if the suffix had to be added and such a file exists, because the dialog
    has then not asked whether to replace it.
    """
    suffix = Path(name).suffix
    typed, _ = QFileDialog.getSaveFileName(parent, f"Save the {kind}", name, f"{kind} (*{suffix})")
    if not typed or typed.lower().endswith(suffix):
        return Path(typed) if typed else None
    if (path := Path(typed + suffix)).exists():
        raise ValueError(f"{path.name} exists. Choose it by its full name to replace it.")
    return path
