"""The tools that cut and join tracks, and the buttons that step through doubtful links."""

from collections.abc import Callable
from functools import partial

from napari_variational._errors import InputError
from napari_variational.tracking import lineage
from napari_variational.widgets.base.dock import DockPanel
from napari_variational.widgets.objects.mouse import ButtonRow, Gesture, Tool
from napari_variational.widgets.objects.subject import inner_pixel
from napari_variational.widgets.objects.tools import EditingTools, rows_under
from napari_variational.widgets.objects.tracks import Doubt, LiveTracks

_CUT = "Click a cell in the first frame after a wrong link, to start a new track there."
_JOIN = "Click a cell, go to another frame, and click the same cell there."
_DIVIDE = "Click a mother in her last frame, go on, and click a daughter in her first."


class LinkTools(EditingTools):
    """``tracks`` gives the tracks to correct, or raises InputError."""

    def __init__(
        self, panel: DockPanel, tracks: Callable[[], LiveTracks], say: Callable[..., None]
    ) -> None:
        self._tracks = tracks
        self._first: tuple[int, ...] | None = None  # a pixel of the first of two objects
        tools = (
            Tool("Cut", _CUT, self._cut),
            Tool("Join", _JOIN, partial(self._link, divides=False)),
            Tool("Divide", _DIVIDE, partial(self._link, divides=True)),
        )
        super().__init__(panel, tools, lambda: tracks().live, say)

    def release(self, _: object = None) -> None:
        self._first = None
        super().release()

    def _cut(self, gesture: Gesture) -> str:
        tracks = self._tracks()
        row = rows_under(tracks.live, gesture)[0]
        old, frame = tracks.live.found.numbers[row], tracks.frames[row]
        tracks.layer.selected_label = new = int(tracks.relink(lineage.cut, row)[0])
        if new == old:
            return f"Track {old} has no mother now."
        return f"Cut track {old} before frame {frame}. It goes on as track {new}."

    def _link(self, gesture: Gesture, divides: bool) -> str:
        tracks = self._tracks()
        row, found, frames = rows_under(tracks.live, gesture)[0], tracks.live.found, tracks.frames
        first = None if self._first is None else found.row_at(self._first)
        if first is None or frames[first] == frames[row]:
            self._first = inner_pixel(found, row)
            tracks.layer.selected_label = number = int(found.numbers[row])
            return (
                f"Track {number} in frame {frames[row]}. Now go to another frame, with the slider "
                f"or the arrow keys, and click {'a daughter' if divides else 'the same cell'}."
            )
        self._first, rows = None, sorted((first, row), key=lambda each: frames[each])
        earlier, later = tracks.relink(lineage.make_daughter if divides else lineage.join, *rows)
        tracks.layer.selected_label = int(earlier)
        if divides:
            return f"Track {later} is now a daughter of track {earlier}."
        return f"Joined frame {frames[rows[0]]} to frame {frames[rows[1]]}, as track {earlier}."


class DoubtSteps(ButtonRow):
    """From the least sure link on. ``show`` goes to a row of the measurements."""

    def __init__(
        self,
        tracks: Callable[[], LiveTracks],
        show: Callable[[int], None],
        say: Callable[..., None],
    ) -> None:
        super().__init__("Doubtful links", "The links that may be wrong, least sure first.", say)
        self._tracks, self._show = tracks, show
        self._shown: Doubt | None = None
        for text, step in (("Previous", -1), ("Next", 1)):
            self.add_button(
                text, f"Go to the {text.lower()} doubtful link.", partial(self._go, step)
            )

    def _go(self, step: int) -> str:
        tracks = self._tracks()
        tracks.live.flush()
        if tracks.doubts is None:
            raise InputError("Doubtful links are known only after Run. A file does not keep them.")
        doubts = [each for each in tracks.doubts if each is self._shown or tracks.holds(each)]
        if not (held := list(filter(tracks.holds, doubts))):
            return "No doubtful link is left." if tracks.doubts else "No link is doubtful."
        place = doubts.index(self._shown) + step if self._shown in doubts else min(step, 0)
        self._shown = doubt = doubts[place % len(doubts)]
        found = tracks.live.found
        rows = [found.row_at(doubt.earlier) or 0, found.row_at(doubt.later) or 0]
        self._show(rows[1])
        (earlier, later), (start, end) = found.numbers[rows], tracks.frames[rows]
        what = "goes on" if earlier == later else f"gives the daughter {later}"
        return (
            f"Doubtful link {held.index(doubt) + 1} of {len(held)}: track {earlier} of frame "
            f"{start} {what} here, in frame {end} (probability {doubt.probability:.2f}). Step back "
            "to compare. If it is wrong, Cut it here."
        )
