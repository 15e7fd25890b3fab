"""The frame interval comes from the time stamps, since speeds depend on it."""

from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace as Record

import nd2
import numpy as np
import pytest
import tifffile

from napari_variational._errors import Caution
from napari_variational.batch import read


def timed(seconds, unit="s", factor=1, **declared):
    """Two channels, of which the second is taken a little later."""
    stamps = (factor * np.add.outer(seconds, [0, 0.4])).ravel().tolist()
    planes = {"DeltaT": stamps, "DeltaTUnit": [unit] * len(stamps)}
    about = {"axes": "TCYX", "Plane": planes, **declared}
    tifffile.imwrite("a.ome.tif", np.zeros((len(seconds), 2, 8, 9), np.uint8), metadata=about)
    return read("a.ome.tif")


@pytest.mark.parametrize(("unit", "factor"), [("s", 1), ("ms", 1000), ("min", 1 / 60)])
def test_time_stamps_give_the_interval_where_none_is_declared(unit, factor):
    found = timed([3, 5.1, 6.9, 9.05, 11], unit, factor)
    assert (found.scale[0], found.units[0], found.notes) == (pytest.approx(2), "second", ())


def test_a_declared_interval_stays_only_if_the_microscope_kept_it():
    kept = timed([0, 60.1, 120, 180.2], TimeIncrement=1, TimeIncrementUnit="min")
    assert (kept.scale[0], kept.units[0], kept.notes) == (1, "minute", ())
    slow = timed([0, 1.5, 3, 4.5], TimeIncrement=1)
    assert slow.scale[0] == 1.5
    assert "not the 1 s" in slow.notes[0]


def test_a_pause_is_a_warning_and_does_not_change_the_interval():
    found = timed([0, 2, 4, 34, 36])
    assert found.scale[0] == 2
    assert isinstance(found.notes[0], Caution)
    assert "2 to 30 s apart" in found.notes[0]
    assert "frame 2 " in found.notes[0]


def test_time_stamps_that_do_not_rise_are_ignored():
    found = timed([0, 0, 0], TimeIncrement=5)
    assert (found.scale[0], found.notes) == (5, ())


def test_each_position_of_an_nd2_has_its_own_times(monkeypatch):
    """Nothing writes ND2, so this stands in for the library's file."""
    stamps = np.array([[[0, 1], [2, 3]], [[10, 11], [14, 15]], [[20, 21], [26, 27]]]) * 1000
    scope = Record(modalityFlags=[], objectiveNumericalAperture=1, immersionRefractiveIndex=1)
    channel = Record(
        volume=Record(axesCalibration=(1, 1, 1), axesCalibrated=(False,) * 3),
        channel=Record(name="", color=(0, 255, 0), emissionLambdaNm=None),
        microscope=scope,
    )
    file = Record(
        sizes={"T": 3, "P": 2, "Z": 2, "Y": 5, "X": 6},
        dtype=np.uint16,
        metadata=Record(channels=[channel]),
        experiment=[],
        read_frame=lambda _: np.zeros((5, 6), np.uint16),
        frame_metadata=lambda n: Record(
            channels=[Record(time=Record(relativeTimeMs=stamps.flat[n]))]
        ),
    )
    monkeypatch.setattr(nd2, "ND2File", lambda _: nullcontext(file))
    Path("a.nd2").write_bytes(bytes(99))
    assert [read("a.nd2", scene=scene).scale[0] for scene in (0, 1)] == [10, 12]
