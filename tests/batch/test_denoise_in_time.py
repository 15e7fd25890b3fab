"""The command on a file that names its time axis."""

import numpy as np

import napari_variational as nv
from napari_variational.batch import Picture, read, write


def test_frames_help_each_other_unless_told_not_to(command, photo, rng):
    series = (photo[:32, :40] + rng.normal(0, 0.1, (3, 32, 40))).astype("f4")
    write("series.tif", Picture(series, "TYX", (1, 1, 1), ("", "", "")))
    for name, words, options in (
        ("time.tif", [], {"time_axis": 0}),
        ("none.tif", ["--time-axis", "none"], {"batch_axes": 0}),
        ("stated.tif", ["--weight", "0.1"], {"weight": 0.1, "batch_axes": 0}),
    ):
        printed = command("denoise", "series.tif", "-o", name, "-v", *words)
        np.testing.assert_array_equal(read(name).data, nv.denoise(series, **options).image)
        assert ("neighbours" in printed) == (name == "time.tif")
