"""One recipe on many files."""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from napari_variational.batch.outcome import Outcome, Step
from napari_variational.batch.planning import Event, plan_batch
from napari_variational.batch.reading import Reading
from napari_variational.batch.recipe import Recipe
from napari_variational.engine.work import finish

_Path = str | os.PathLike[str]


def run(
    recipe: Recipe | _Path,
    inputs: _Path | Iterable[_Path],
    output: _Path,
    *,
    overwrite: bool = False,
    recursive: bool = False,
    format: str | None = None,
    dtype: str | None = None,
    axes: str | None = None,
    spacing: float | Sequence[float] | None = None,
    unit: str | None = None,
    region: Sequence[int | slice] | None = None,
    level: int = 0,
    scene: int | str | None = None,
    channel: int | None = None,
    stack: bool = False,
    tile: int | Sequence[int] | None = None,
    halo: int | Sequence[int] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    on_progress: Callable[[float, str], object] | None = None,
    on_outcome: Callable[[Outcome], object] | None = None,
) -> list[Outcome]:
    """Run a recipe on files and folders, as ``napari-variational run`` does.

    A file that fails does not stop the others. Calling it again resumes an interrupted run.

    Parameters
    ----------
    recipe : Recipe or path
        Of a chain, only the last step's results are written.
    inputs : path or iterable of paths
        Images, and folders of them.
    output : path
        A folder; or for one input a file, whose suffix names the format.
    overwrite : bool
        Replace existing files. An input is never replaced.
    recursive : bool
        Look into the folders within folders. The results go into folders of the same names.
    format : str, optional
        A suffix such as "ome.tif". By default each input's own, or TIFF if that cannot be
        written.
    dtype : {"same", "uint8", "uint16", "int16", "float32", "float64"}, optional
        Round the result to this type; "same" is the input's. Clipping is reported.
    axes : str, optional
        A letter for each axis, as in `Picture`, instead of the file's.
    spacing : float or sequence of float, optional
        The voxel size, instead of the file's.
    unit : str, optional
        Its unit, such as "um".
    region : sequence of int or slice, optional
        Solve only this box of each input, such as ``np.s_[12, :512]``. An index keeps its axis.
    level : int
        Which level of a pyramid to read; 0 is the finest.
    scene : int or str, optional
        Which of a file's images or positions to solve, by its number from 0 or its name. By
        default all of them; or the first, with a note, if ``output`` names a file.
    channel : int, optional
        Solve only this channel, counted from 0. The result has no channel axis. It replaces
        the channel of a recipe's first step.
    stack : bool
        Take the files of each folder as the planes of one image.
    tile, halo : int or sequence of int, optional
        As in `in_tiles`. Without ``tile``, only large Zarr and what does not fit in memory is
        tiled.
    workers : int, optional
        Start a local dask.distributed cluster of this many processes. They import the calling
        script, so it needs ``if __name__ == "__main__":``.
    scheduler : str or distributed.Client, optional
        Join a cluster. Its workers must see the files under the same paths.
    on_progress : callable, optional
        Called with the share of the batch that is done, and what is going on in words.
    on_outcome : callable, optional
        Called with each `Outcome` as soon as it is known.

    Returns
    -------
    list of Outcome
        In the order of the inputs.
    """
    batch = plan_batch(
        recipe,
        inputs,
        output,
        Reading(axes, spacing, unit, region, level, scene, channel),
        overwrite=overwrite,
        recursive=recursive,
        format=format,
        dtype=dtype,
        stack=stack,
        tile=tile,
        halo=halo,
    )

    def watch(event: Event) -> None:
        if isinstance(event.news, Step):
            if on_progress is not None:
                on_progress(*event.news)
        elif on_outcome is not None:
            on_outcome(event.news)

    return finish(batch.events(workers, scheduler), watch)
