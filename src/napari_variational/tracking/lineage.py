"""The numbers of tracks, and corrections of them.

Tracks are a number for each object, and the ``parents`` of the numbers that began with a division.
``numbers`` and ``frames`` have an entry for each object. An edit gives new numbers and parents, and
changes none of its arguments.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array

Parents = dict[int, int]  # the mother of each daughter
Edited = tuple[Array, Parents]


def number_tracks(source: Array) -> Edited:
    """From the row that each object comes from, or -1. Two with one source are daughters."""
    is_daughter = (source >= 0) & (np.bincount(source + 1)[source + 1] > 1)
    begins = (source < 0) | is_daughter
    first = np.where(begins, np.arange(len(source)), source)
    while (first[first] != first).any():
        first = first[first]
    numbers = np.cumsum(begins)[first]
    pairs = numbers[is_daughter].tolist(), numbers[source[is_daughter]].tolist()
    return numbers, dict(zip(*pairs, strict=True))


def spans(numbers: Array, frames: Array) -> tuple[Array, Array, Array]:
    """The tracks in rising order, with the first and the last row of each."""
    order = np.lexsort([frames, numbers])
    tracks, starts, counts = np.unique(numbers[order], return_index=True, return_counts=True)
    return tracks, order[starts], order[starts + counts - 1]


def valid_parents(numbers: Array, frames: Array, parents: Mapping[int, int]) -> Parents:
    """Those whose mother ends before the daughter begins. Painting may have undone others."""
    tracks, *rows = spans(numbers, frames)
    first, last = (dict(zip(tracks.tolist(), frames[at].tolist(), strict=True)) for at in rows)
    return {
        int(daughter): int(mother)
        for daughter, mother in parents.items()
        if daughter in first and mother in last and last[mother] < first[daughter]
    }


def sources(numbers: Array, frames: Array, parents: Mapping[int, int]) -> Array:
    """The inverse of `number_tracks`."""
    order, found = np.lexsort([frames, numbers]), np.full(len(numbers), -1)
    goes_on = numbers[order[1:]] == numbers[order[:-1]]
    found[order[1:][goes_on]] = order[:-1][goes_on]
    tracks, first, last = spans(numbers, frames)
    pairs = np.array(list(valid_parents(numbers, frames, parents).items()), int).reshape(-1, 2)
    daughters, mothers = np.searchsorted(tracks, pairs.T)
    found[first[daughters]] = last[mothers]
    return found


def napari_graph(parents: Mapping[int, int]) -> dict[int, list[int]]:
    return {daughter: [mother] for daughter, mother in parents.items()}


class _Editor:
    def __init__(self, numbers: Array, frames: Array, parents: Mapping[int, int]) -> None:
        self.numbers, self.frames = numbers.astype(np.int64), frames
        self.parents = valid_parents(numbers, frames, parents)
        self._unused = max([int(numbers.max()), *parents, *parents.values()]) + 1
        self._bereft: list[int] = []  # mothers that have lost a daughter

    def later(self, row: int) -> Array:
        return (self.numbers == self.numbers[row]) & (self.frames > self.frames[row])

    def rename(self, rows: Array, number: int | None = None) -> int:
        """The end of a track takes its daughters along."""
        old = int(self.numbers[rows][0])
        if number is None:
            number, self._unused = self._unused, self._unused + 1
        self.numbers[rows] = number
        self.parents = {d: number if m == old else m for d, m in self.parents.items()}
        self._bereft = [number if m == old else m for m in self._bereft]
        return number

    def cut_before(self, row: int) -> bool:
        """Whether there was a link to cut."""
        number = int(self.numbers[row])
        own = self.numbers == number
        if (own & (self.frames < self.frames[row])).any():
            self.rename(own & (self.frames >= self.frames[row]))
        elif number in self.parents:
            self._bereft.append(self.parents.pop(number))
        else:
            return False
        return True

    def ordered(self, one: int, other: int) -> list[int]:
        if self.frames[one] == self.frames[other]:
            raise InputError(
                f"Both objects are in frame {self.frames[one]}. Choose them in different frames."
            )
        return sorted([one, other], key=self.frames.__getitem__)

    def finish(self) -> Edited:
        """A daughter who has lost her sister continues the mother."""
        while self._bereft:
            mother = self._bereft.pop()
            if Counter(self.parents.values())[mother] == 1:
                (daughter,) = (d for d, m in self.parents.items() if m == mother)
                del self.parents[daughter]
                self.rename(self.numbers == daughter, mother)
        return self.numbers, self.parents


def cut(numbers: Array, frames: Array, parents: Mapping[int, int], row: int) -> Edited:
    """Remove the link that leads to this object. From there on, its track has a new number."""
    editor = _Editor(numbers, frames, parents)
    if not editor.cut_before(row):
        raise InputError(
            f"Track {numbers[row]} begins in frame {frames[row]}, so no link leads there. "
            "Choose the object after the wrong link."
        )
    return editor.finish()


def join(numbers: Array, frames: Array, parents: Mapping[int, int], one: int, other: int) -> Edited:
    """Make the later object continue the earlier, in place of any links that they had there."""
    editor = _Editor(numbers, frames, parents)
    earlier, later = editor.ordered(one, other)
    if numbers[earlier] == numbers[later]:
        raise InputError(f"Both objects are in track {numbers[earlier]} already.")
    editor.cut_before(later)
    if (tail := editor.later(earlier)).any():
        editor.rename(tail)
    number = int(numbers[earlier])
    editor.parents = {d: m for d, m in editor.parents.items() if m != number}
    editor.rename(editor.numbers == editor.numbers[later], number)
    return editor.finish()


def make_daughter(
    numbers: Array, frames: Array, parents: Mapping[int, int], mother: int, daughter: int
) -> Edited:
    """Make the later object begin a daughter of the earlier one's track.

    If that track goes on beside her, it becomes the other daughter from her frame on.
    """
    editor = _Editor(numbers, frames, parents)
    mother, daughter = editor.ordered(mother, daughter)
    editor.cut_before(daughter)
    number = int(numbers[mother])
    if (tail := (editor.numbers == number) & (frames >= frames[daughter])).any():
        sister = editor.rename(tail)
        editor.parents[sister] = number
    editor.parents[int(editor.numbers[daughter])] = number
    editor._bereft = [each for each in editor._bereft if each != number]
    return editor.finish()
