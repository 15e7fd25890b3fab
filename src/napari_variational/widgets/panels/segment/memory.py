"""What the panel has been taught on earlier images, or by a recipe."""

from collections.abc import Callable
from typing import Any

from magicgui.widgets import Container, PushButton
from qtpy.QtCore import Qt

from napari_variational.jobs.segment.appearance import Appearance

_TOOLTIP = "Teach on one image after another, and apply it to images that have no strokes."


class Memory(Container):
    """Two buttons. ``appearance`` is what they have remembered."""

    def __init__(self, remember: Callable[[], Any], forget: Callable[[], Any]) -> None:
        tooltip = "Keep what these strokes have taught, for other images. More strokes add to it."
        keep = PushButton(name="remember", text="Remember", tooltip=tooltip)
        drop = PushButton(name="forget", text="Forget", tooltip="Drop all that was remembered.")
        super().__init__(
            widgets=[keep, drop],
            layout="horizontal",
            labels=False,
            label="Appearance",
            tooltip=_TOOLTIP,
        )
        self.margins = (0, 0, 0, 0)
        for button, action in ((keep, remember), (drop, forget)):
            button.native.setFocusPolicy(Qt.FocusPolicy.TabFocus)  # the space bar pans
            button.native.clicked.connect(action)
        self.hold(None)

    def hold(self, appearance: Appearance | None) -> None:
        self.appearance = appearance
        self["forget"].enabled = appearance is not None
