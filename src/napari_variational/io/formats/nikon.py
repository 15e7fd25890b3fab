"""Nikon's ND2. Each position of the stage is a scene."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from napari_variational._types import Array, Index
from napari_variational.io import metadata
from napari_variational.io.picture import Picture, Steps, named_axes, with_steps
from napari_variational.io.pixels import PlaneReader, Planes

_IN_A_FRAME = "CYXS"


def scenes(path: Path) -> list[str]:
    with nd2.ND2File(path) as file:
        loops = [loop for loop in file.experiment if loop.type == "XYPosLoop"]
        names = [point.name or "" for loop in loops for point in loop.parameters.points]
        count = file.sizes.get("P", 1)
    return names if len(names) == count else [""] * count


def open_picture(path: Path, level: int, scene: int) -> Picture:
    with nd2.ND2File(path) as file:
        sizes = {letter: n for letter, n in file.sizes.items() if letter != "P"}
        leading = sum(letter not in _IN_A_FRAME for letter in sizes)
        opened = partial(_opened, path.absolute(), scene)
        data = Planes(opened, tuple(sizes.values()), np.dtype(file.dtype), leading)
        picture = named_axes(data, ["loop" if a == "U" else a for a in sizes], **_details(file))
        return with_steps(picture, _steps(file))


@contextmanager
def _opened(path: Path, scene: int) -> Iterator[PlaneReader]:
    with nd2.ND2File(path) as file:
        loops = {letter: n for letter, n in file.sizes.items() if letter not in _IN_A_FRAME}

        def read(index: Index) -> Array:
            rest = iter(index)
            place = [scene if letter == "P" else next(rest) for letter in loops]
            number = np.ravel_multi_index(place, tuple(loops.values())) if loops else 0
            return np.array(file.read_frame(number))  # a copy, as the file is mapped

        yield read


def _recorded(file: Any) -> list[Any]:
    """The oldest files have no such records."""
    return list(getattr(file.metadata, "channels", None) or ())


def _steps(file: Any) -> Steps:
    steps = {}
    for channel in _recorded(file)[:1]:
        volume = channel.volume
        axes = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
        steps = {letter: (size, "micrometer") for letter, size, is_known in axes if is_known}
    for loop in file.experiment:
        if loop.type in ("TimeLoop", "NETimeLoop"):
            phases = getattr(loop.parameters, "periods", [loop.parameters])
            periods = {phase.periodMs or phase.periodDiff.avg for phase in phases}
            if len(periods) == 1:
                steps["T"] = periods.pop() / 1000, "second"
    return steps


def _details(file: Any) -> dict[str, Any]:
    if not (recorded := _recorded(file)):
        return {}
    stains, scope = [each.channel for each in recorded], recorded[0].microscope
    flags = " ".join(scope.modalityFlags)
    mode = "widefield" if "camera" in flags and "confocal" not in flags.lower() else flags
    return metadata.described_optics(
        scope.objectiveNumericalAperture, scope.immersionRefractiveIndex, mode=mode
    ) | metadata.described_channels(
        names=(stain.name or None for stain in stains),
        colors=(metadata.colour_of(*stain.color[:3]) for stain in stains),
        emission=(metadata.positive(stain.emissionLambdaNm) for stain in stains),
    )
