"""Nikon's ND2. Each position of the stage is a scene."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from napari_variational._types import Array, Index
from napari_variational.arrays.planes import PlaneReader, Planes
from napari_variational.io import metadata
from napari_variational.io.headers import Header, remembered
from napari_variational.io.missing import with_missing
from napari_variational.io.picture import Picture, Steps, named_axes, with_steps
from napari_variational.io.timing import with_times

_IN_A_FRAME = "CYXS"


class _Experiment(Header):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.file = nd2.ND2File(path)  # a with statement opens it again
        with self.file as file:
            loops = [loop for loop in file.experiment if loop.type == "XYPosLoop"]
            names = [point.name or "" for loop in loops for point in loop.parameters.points]
            self.loops = {a: n for a, n in file.sizes.items() if a not in _IN_A_FRAME}
            count = self.loops.get("P", 1)
            self.names = names if len(names) == count else [""] * count
            self.present = _present(file, [*self.loops.values()], path.stat().st_size)
        self._times: dict[int, list[float]] = {}

    def times(self, file: Any, scene: int) -> list[float]:
        """In seconds, of the first plane of each frame that is there."""
        if scene not in self._times and "T" in self.loops and _recorded(file):
            firsts: Any = tuple({"T": np.s_[:], "P": scene}.get(a, 0) for a in self.loops)
            numbers = np.arange(self.present.size).reshape(self.present.shape)[firsts]
            self._times[scene] = [
                file.frame_metadata(number).channels[0].time.relativeTimeMs / 1000
                for number in numbers[np.logical_and.accumulate(self.present[firsts])].tolist()
            ]
        return self._times.get(scene, [])


def _present(file: Any, counts: list[int], file_size: int) -> Array:
    """nd2 gives zeros for a frame that is not there, and has no public list of them."""
    offsets = getattr(getattr(file, "_rdr", None), "_frame_offsets", None)
    if offsets is None:  # the oldest files
        return np.ones(counts, bool)
    frame = math.prod(n for letter, n in file.sizes.items() if letter in _IN_A_FRAME)
    last = file_size - frame * file.dtype.itemsize * (file.attributes.compressionType != "lossless")
    return np.reshape([offsets.get(n, math.inf) <= last for n in range(math.prod(counts))], counts)


def scenes(path: Path) -> list[str]:
    with remembered(_Experiment, path) as experiment:
        return experiment.names


def open_picture(path: Path, level: int, scene: int) -> Picture:
    with remembered(_Experiment, path) as experiment, experiment.file as file:
        sizes = {letter: n for letter, n in file.sizes.items() if letter != "P"}
        present = experiment.present[*(scene if a == "P" else np.s_[:] for a in experiment.loops)]
        opened = partial(_opened, path, scene)
        data = Planes(opened, tuple(sizes.values()), np.dtype(file.dtype), present.ndim)
        picture = named_axes(data, ["loop" if a == "U" else a for a in sizes], **_details(file))
        picture = with_times(with_steps(picture, _steps(file)), experiment.times(file, scene))
        return with_missing(picture, present)


@contextmanager
def _opened(path: Path, scene: int) -> Iterator[PlaneReader]:
    with remembered(_Experiment, path) as experiment, experiment.file as file:
        loops = experiment.loops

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
