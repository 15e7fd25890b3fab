"""Where the search starts and how far it goes, from the user's arguments."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from napari_variational._types import Array
from napari_variational.models.inputs import real_array
from napari_variational.models.layout import Layout
from napari_variational.models.registration.geometry import Geometry
from napari_variational.models.results import Result

Index: TypeAlias = tuple[int, ...]


class Search(NamedTuple):
    """The best motion known so far, and how far to look about which other.

    ``is_done`` says that ``guess`` is the outcome of this very search.
    """

    guess: Array
    centre: Array
    reach: Array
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
        others = (n for axis, n in enumerate(layout.shape) if axis != layout.channel_axis)
        self.field_shape = (axes, *others)
        self.initial = np.zeros(axes) if initial is None else self._read("initial", initial)
        self._warm = None if warm_start is None else self._read("warm_start", warm_start)
        self._centred = initial is None and max_displacement is None
        self.reach = (
            geometry.default_reach() if max_displacement is None else np.array(max_displacement)
        )
        for index in layout.indices():
            if not geometry.overlaps(self.search(index).centre, self.reach):
                raise ValueError(
                    "The images do not overlap: the initial guess puts the whole reference outside "
                    "moving, by more than max_displacement. Correct initial, or search further."
                )

    @property
    def parameters(self) -> dict[str, Any]:
        parameters: dict[str, Any] = {"moving_spacing": self.geometry.moving_spacing}
        # The default search lies about the centres, which a plain max_displacement does not.
        is_off_centre = self._centred and (
            self.geometry.centring().any() or self.initial_motion(()).any()
        )
        parameters["max_displacement"] = None if is_off_centre else tuple(self.reach.tolist())
        if self.initial.ndim == 1:
            parameters["initial"] = None if self._centred else tuple(self.initial.tolist())
        return parameters

    def fields(self, displacement: Array) -> Array:
        """A view of shape ``(*batch, ndim, *space)``."""
        channel = self._layout.channel_axis
        channel = displacement.ndim - 1 if channel is None else channel
        as_channels = replace(self._layout, channel_axis=channel, alpha=False)
        return as_channels.items(np.moveaxis(displacement, 0, channel))

    def initial_motion(self, index: Index) -> Array:
        return self._motion(self.initial, index)

    def search(self, index: Index) -> Search:
        initial = self.initial_motion(index)
        guess = initial if self._warm is None else self._motion(self._warm, index)
        return Search(guess, self.geometry.centring() if self._centred else initial, self.reach)

    def _motion(self, guess: Array, index: Index) -> Array:
        if guess.ndim == 1:
            return self.geometry.shift_to_motion(guess)
        return self.geometry.to_motion(self.fields(guess)[index])

    def _read(self, name: str, value: object) -> Array:
        if isinstance(value, Result) and not hasattr(value, "displacement"):
            raise TypeError(f"{name} must hold a displacement, but found {type(value).__name__}.")
        guess = real_array(name, getattr(value, "displacement", value))
        if guess.shape not in (self.field_shape, self.field_shape[:1]):
            raise ValueError(
                f"{name} has shape {guess.shape}. Pass a shift of {self.field_shape[0]} numbers, "
                f"or a displacement of shape {self.field_shape}."
            )
        if np.isnan(guess.min()):
            raise ValueError(f"{name} contains NaN. Give every pixel a displacement.")
        return guess if guess.dtype == np.float32 else guess.astype(np.float64, copy=False)
