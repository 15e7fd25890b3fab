"""A result whose input has changed: solve it again, or say that it is out of date."""

import weakref
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from napari.layers import Image, Labels, Layer
from psygnal import SignalInstance

from napari_variational.widgets.base.lifetime import when_destroyed
from napari_variational.widgets.base.listeners import Listeners

if TYPE_CHECKING:
    from napari_variational.widgets.base.solving import SolvingPanel

STALE_KEY = "stale"  # in a result's metadata
_DELAY_MS = 150
_followers: "weakref.WeakSet[InputFollower]" = weakref.WeakSet()
_went_stale = SignalInstance((object,))


class InputFollower:
    """Watches the pixels that the panel's result was made from."""

    def __init__(self, panel: "SolvingPanel") -> None:
        self._panel, self._listeners = panel, Listeners()
        self._changed: Layer | None = None  # the input that is yet to be followed
        self._timer = panel.timer(_DELAY_MS, self._follow)
        _followers.add(self)
        panel.listeners.add(_went_stale, self._on_stale)
        when_destroyed(panel, self.stop)

    @property
    def busy(self) -> bool:
        return self._timer.isActive()

    def watch(self, layers: Iterable[Layer]) -> None:
        """A solve is starting, and reads these as they are now."""
        self._listeners.clear()
        self.forget()
        for layer in layers:
            if isinstance(layer, Image | Labels):
                self._listeners.add(layer.events.data, self._on_change)
            if isinstance(layer, Labels):
                self._listeners.add(layer.events.paint, self._on_change)

    def forget(self) -> None:
        """Do not follow the last change."""
        self._timer.stop()
        self._changed = None

    def stop(self) -> None:
        self._listeners.clear()
        _followers.discard(self)

    def mark_stale(self, reason: str) -> None:
        """Say so here, and in the panels that have gone on from this result."""
        panel = self._panel
        panel.status.warn(f"Out of date: {reason}. Press Run.")
        self.flag([*panel.results.layers, *panel.results.set_aside])

    @staticmethod
    def flag(layers: Iterable[Layer]) -> None:
        for layer in layers:
            if not layer.metadata.get(STALE_KEY):
                layer.metadata[STALE_KEY] = True
                _went_stale.emit(layer)

    def _on_stale(self, layer: Layer) -> None:
        panel = self._panel
        is_input = panel.request is not None and layer in panel.request.layers
        if is_input and panel.results and not panel.runner.busy:
            panel.status.warn(stale_input_words(layer))
            self.flag(panel.results.layers)

    def _on_change(self, event: Any) -> None:
        panel = self._panel
        if (panel.results or panel.runner.busy) and not panel.streamer.active:
            self._changed = event.source
            self._timer.start()
            if not panel.runner.busy:
                self.mark_stale(f"'{event.source.name}' has changed")

    def _follow(self) -> None:
        """Once the input has come to rest: its iterates are not worth following."""
        panel, layer = self._panel, self._changed
        if layer is None or panel.request is None:
            return
        if any(other._is_writing(layer) for other in _followers) or panel.runner.busy:
            if not panel.runner.paused:
                self._timer.start()
        elif panel.results and not panel.follow_input():
            self.mark_stale(f"'{layer.name}' has changed")

    def resume(self) -> None:
        """The panel's own solve has ended. Its input may have changed meanwhile."""
        if self._changed is not None:
            self._timer.start()

    def _is_writing(self, layer: Layer) -> bool:
        panel = self._panel
        return layer in panel.results and panel.busy and not panel.runner.paused


def stale_input_words(layer: Layer) -> str:
    return f"Out of date, as its input '{layer.name}' is. Run the step before this one."
