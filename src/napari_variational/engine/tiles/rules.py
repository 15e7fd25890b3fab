"""What tiling asks of a job. Each job's module ``tiling`` overrides what differs for it."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from napari_variational._types import Array, Shape, Window, Work
from napari_variational.arrays.layout import Layout

Options: TypeAlias = Mapping[str, Any]


class TilingRules:
    """``options`` are the job's arguments that are not cut with the image."""

    def copies(self, options: Options) -> int:
        """About how many arrays of its result's size a solve holds."""
        return 24

    def enlargement(self, options: Options, axes: int) -> int:
        """How many pixels of the result one of the image becomes."""
        return 1

    def learned(
        self, arrays: Options, options: Options, layout: Layout, must_cut: bool
    ) -> Work[dict[str, Any]]:
        """Options that are learned from marks anywhere in the lazy arrays, before all else."""
        yield from ()
        return {}

    def within(self, options: Options, window: Window) -> dict[str, Any]:
        """The options for one window of the image."""
        return dict(options)

    def findings(self, options: Options) -> dict[str, Any]:
        """Attributes of the result that are known once the options are."""
        return {}

    def obstacle(self, arguments: Options) -> str:
        """Why a local job cannot cut space with these arguments, if it cannot."""
        return ""

    def halos(self, options: Options, layout: Layout, sample: Array) -> tuple[Shape, list[str]]:
        """How far a cut is felt along each spatial axis, and notes on seams that may remain.

        Only a local job is asked. ``sample`` is a part of the image.
        """
        raise NotImplementedError

    def pilot_arrays(self, arrays: dict[str, Array]) -> dict[str, Array]:
        """The arrays of the pilot run, given those of its part of the image."""
        return arrays

    def estimates(self, image: Any, options: Options, layout: Layout) -> Work[dict[str, Any]]:
        """Settings that come from the whole lazy image, rather than from the pilot run."""
        yield from ()
        return {}

    def pilot_must_converge(self, options: Options, is_cut: bool) -> bool:
        """Whether a shared choice is known only once the pilot run has ended."""
        return False

    def from_pilot(self, result: Any, has_seams: bool) -> dict[str, Any]:
        """Options for the tiles that the pilot run's result has, but not as parameters."""
        return {}

    def settle(self, options: dict[str, Any], has_seams: bool) -> list[str]:
        """Turn the options, with the shared choices in them, into a tile's. Gives notes."""
        return []

    def is_unknown(self, arrays: Mapping[str, Array]) -> bool:
        """Whether a tile has no known pixel, so that its result is NaN."""
        return False

    def tile_notes(self, result: Any, arrays: Mapping[str, Array], reach: int) -> tuple[str, ...]:
        """What to pass on of a tile's result. ``reach`` is the longest halo."""
        return result.notes
