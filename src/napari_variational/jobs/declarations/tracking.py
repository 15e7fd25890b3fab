"""The arguments of `track`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

from napari_variational.core.declaration import REQUIRED, Arguments, Product, option

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from napari_variational._types import Spacing


@dataclass(frozen=True)
class TrackArguments(Arguments):
    """Follow numbered objects through time, with divisions and short gaps.

    Objects are linked by assignment on position, overlap, size, shape and intensity. How much
    each of these changes is learned from the series. A track keeps its number across a gap, and
    ends at a division, where two new ones begin.

    Returns
    -------
    TrackingResult
        With ``labels``, ``parents``, the ``doubtful`` links, and tables.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_variational as nv
    >>> labels = np.zeros((3, 20, 30), int)
    >>> for t, number in enumerate([5, 2, 9]):
    ...     labels[t, 6:14, 4 + 2 * t : 12 + 2 * t] = number
    >>> table = nv.track(labels, spacing=0.5, interval=10).table()
    >>> table["track"], table["speed"]
    (array([1, 1, 1]), array([nan, 0.1, 0.1]))
    """

    arrays, products = ("labels", "image"), (Product("labels", channels=False),)
    has_table = True

    labels: ArrayLike = option(
        REQUIRED,
        "Frames with 2 or 3 spatial axes: 0 for the background, and any number for each object. A "
        "Dask or Zarr array is read frame by frame, and gives lazy labels.",
    )
    image: ArrayLike | None = option(
        None,
        "The series that was segmented, of the same shape but for a channel axis. It gives the "
        "objects' intensities and the optical flow, which is otherwise that of the labels.",
        in_files="The series that was segmented: a file, or a folder in which each image's name "
        "begins that of its labels. Its voxel size and frame interval are used.",
    )
    _: KW_ONLY
    time_axis: int | None = option(
        None,
        "The axis of the frames, counted among those of the image; by default the first that is "
        "not ``channel_axis``.",
        in_files="The labels' axis of frames; by default the file's T, or its first.",
    )
    channel_axis: int | None = option(
        None,
        "The image's axis of channels, which the labels lack.",
        in_files="The image's axis of channels; by default the one that the labels lack.",
    )
    spacing: Spacing = option(
        None, "The pixel size along each spatial axis. Lengths are given in its unit."
    )
    interval: float | None = option(
        None,
        "The time between frames. Times and speeds are given in its unit; by default in frames.",
        in_files="The time between frames, instead of the file's.",
        above=0,
    )
    time_unit: str | None = option(
        None,
        "The name of the unit of ``interval``, for tables.",
        in_files="The unit of --interval, such as min; by default the file's, or seconds.",
    )
    max_gap: int = option(
        2,
        "For how many frames in a row an object may be missing, and keep its number.",
        at_least=0,
        label="Longest gap",
    )
    divisions: bool = option(True, "Whether objects may divide.", label="Objects divide")
    max_distance: float | None = option(
        None,
        "The longest step from one frame to the next, in the unit of ``spacing``. By default "
        "there is no limit but what the other steps make likely.",
        above=0,
        label="Longest step",
        empty="no limit",
    )
    motion: str = option(
        "auto",
        "Whether optical flow predicts the steps. 'auto' starts from it in those frames in which "
        "that gives likelier links. 'none' is faster.",
        choices={"auto": "where it helps", "flow": "always", "none": "never"},
        label="Optical flow",
    )
    warm_start: Any = option(None, "Taken as by every job. Tracking has no use for it.")
