"""A result beside its input: flipping between them, and following a change if there is time."""

import math
import time
import weakref
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox
from napari.layers import Image, Labels, Layer
from napari.viewer import Viewer
from psygnal import SignalInstance

from napari_variational.widgets.base.lifetime import Listeners, when_destroyed
from napari_variational.widgets.base.status import FLIP_KEY
from napari_variational.widgets.layers.region import Region
from napari_variational.widgets.layers.results import ResultLayers

if TYPE_CHECKING:
    from napari_variational.widgets.base.solving import SolvingPanel

STALE_KEY = "stale"  # in a result's metadata
_DELAY_MS = 150
_followers: "weakref.WeakSet[InputFollower]" = weakref.WeakSet()
_went_stale = SignalInstance((object,))
_latest: "weakref.WeakKeyDictionary[Viewer, weakref.ref[Flip]]" = weakref.WeakKeyDictionary()
PATIENCE = 2.0  # seconds
_TRIFLE = 1 << 16  # elements; a part of so few would be no quicker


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

    @property
    def has_changed(self) -> bool:
        """Whether an input has, since the last solve began."""
        return self._changed is not None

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


def size_of(region: Region) -> int:
    return math.prod(region.shape) * math.prod(region.data.shape[len(region.shape) :])


class Pace:
    """Starts from a guess of the seconds for a million pixels, and learns from each solve."""

    def __init__(self, guess: float) -> None:
        self._guess = guess
        self._measured: tuple[int, float] | None = None  # the elements, and their seconds
        self._began = 0.0
        self._paused_at: float | None = None
        self.is_fair = True  # False if the solver had to be compiled

    @property
    def elapsed(self) -> float:
        return (self._paused_at or time.perf_counter()) - self._began

    def start(self) -> None:
        self._began, self._paused_at, self.is_fair = time.perf_counter(), None, True

    def set_paused(self, paused: bool) -> None:
        self._began = time.perf_counter() - self.elapsed
        self._paused_at = time.perf_counter() if paused else None

    def learn(self, region: Region, *, finished: bool) -> None:
        """A solve that was stopped shows only that the whole takes longer."""
        if self.is_fair and (finished or self.elapsed > self.seconds(region)):
            self._measured = size_of(region), self.elapsed

    def seconds(self, region: Region) -> float:
        size = size_of(region)
        # A much smaller solve is mostly overhead, and says little of this one.
        if self._measured is not None and 4 * self._measured[0] >= size:
            return self._measured[1] * size / self._measured[0]
        return self._guess * size / 1e6

    def is_slow(self, region: Region) -> bool:
        return size_of(region) > _TRIFLE and self.seconds(region) > PATIENCE
