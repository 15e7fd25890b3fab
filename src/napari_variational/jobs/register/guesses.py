"""Where the search starts and how far it goes, from the user's arguments."""

from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array, Index
from napari_variational.arrays.layout import Layout
from napari_variational.engine.warm import array_of
from napari_variational.motion.geometry import Geometry


class Search(NamedTuple):
    """The best motion known so far, and how far to look about which other.

    ``is_done`` says that ``guess`` is the outcome of this very search.
    """

    guess: Array
    centre: Array
    reach: Array
    is_bounded: bool  # whether the user has set the reach
    is_done: bool = False


class Guesses:
    """The checked ``initial``, ``warm_start`` and ``max_displacement`` of a call."""

    def __init__(
        self,
        layout: Layout,
        geometry: Geometry,
        initial: object,
        warm_start: object,
        max_displacement: tuple[float, ...] | None,
    ) -> None:
        self.geometry, self._layout, axes = geometry, layout, len(geometry.space)
        self.initial = np.zeros(axes) if initial is None else self._read("initial", initial)
        self._warm = None if warm_start is None else self._read("warm_start", warm_start)
        self._centred = initial is None and max_displacement is None
        self._is_bounded = max_displacement is not None
        self.reach = (
            geometry.default_reach() if max_displacement is None else np.array(max_displacement)
        )
        for index in layout.indices():
            if not geometry.overlaps(self.search(index).centre, self.reach):
                raise ValueError(
                    "The images do not overlap: the initial guess puts the whole reference outside "
                    "moving, by more than max_displacement. Correct initial, or search further."
                )

    def parameters(self, is_everywhere: bool) -> dict[str, Any]:
        """``is_everywhere`` says that the search has no bounds unless the user sets some."""
        parameters: dict[str, Any] = {"moving_spacing": self.geometry.moving_spacing}
        # The default search lies about the centres, which a plain max_displacement does not.
        is_off_centre = self._centred and (
            self.geometry.centring().any() or self.initial_motion(()).any()
        )
        is_open = is_off_centre or (is_everywhere and not self._is_bounded)
        parameters["max_displacement"] = None if is_open else tuple(self.reach.tolist())
        if self.initial.ndim == 1:
            parameters["initial"] = None if self._centred else tuple(self.initial.tolist())
        return parameters

    def initial_motion(self, index: Index) -> Array:
        return self._motion(self.initial, index)

    def search(self, index: Index) -> Search:
        initial = self.initial_motion(index)
        guess = initial if self._warm is None else self._motion(self._warm, index)
        centre = self.geometry.centring() if self._centred else initial
        return Search(guess, centre, self.reach, self._is_bounded)

    def _motion(self, guess: Array, index: Index) -> Array:
        if guess.ndim == 1:
            return self.geometry.shift_to_motion(guess)
        return self.geometry.to_motion(self._layout.fields(guess)[index])

    def _read(self, name: str, value: object) -> Array:
        guess, shape = array_of(name, value, "displacement"), self._layout.field_shape
        if guess.shape not in (shape, shape[:1]):
            raise ValueError(
                f"{name} has shape {guess.shape}. Pass a shift of {shape[0]} numbers, "
                f"or a displacement of shape {shape}."
            )
        if np.isnan(guess.min()):
            raise ValueError(f"{name} contains NaN. Give every pixel a displacement.")
        return guess if guess.dtype == np.float32 else guess.astype(np.float64, copy=False)
