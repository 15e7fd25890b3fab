"""The switch, and the key, that flip between an image and its result."""

import weakref

from magicgui.widgets import CheckBox
from napari.viewer import Viewer

from napari_variational.widgets.base.status import FLIP_KEY
from napari_variational.widgets.layers.results import ResultLayers

_latest: "weakref.WeakKeyDictionary[Viewer, weakref.ref[Flip]]" = weakref.WeakKeyDictionary()


class Flip:
    def __init__(self, viewer: Viewer, results: ResultLayers, switch: CheckBox) -> None:
        self._viewer, self._results, self._switch = viewer, results, switch
        switch.changed.connect(self._show)

    def show_after(self, *, any_image: bool = True) -> None:
        """Show the result. From now on the key flips this one."""
        with self._switch.changed.blocked():
            self._switch.value = False
        self._results.present(any_image=any_image)
        if self._viewer not in _latest:
            try:
                self._viewer.bind_key(FLIP_KEY, _flip_latest)
            except ValueError:  # the user has another use for it
                return
        _latest[self._viewer] = weakref.ref(self)

    def end(self) -> None:
        """The result is about to be left to the user."""
        if self._switch.value:
            self._switch.value = False

    def toggle(self) -> None:
        if self._results:
            self._switch.value = not self._switch.value

    def _show(self, before: bool) -> None:
        if before:
            self._results.show_originals()
        else:
            self._results.present(any_image=False)


def _flip_latest(viewer: Viewer) -> None:
    """Flip between before and after."""
    if viewer in _latest and (flip := _latest[viewer]()) is not None:
        flip.toggle()
