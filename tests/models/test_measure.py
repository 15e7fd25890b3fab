"""`measure`, against closed forms and scikit-image's table of the whole image."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.measure import regionprops_table

import napari_variational as nv
from napari_variational.arrays.layout import read_layout
from napari_variational.segmentation.measurements import Grid, Measurements, mask_warnings


def ellipsoid(shape, centre, radii, spacing):
    places = np.ogrid[tuple(slice(n) for n in shape)]
    terms = zip(places, centre, radii, spacing, strict=True)
    return sum(((at * step - middle) / radius) ** 2 for at, middle, radius, step in terms) <= 1


def test_a_disc_and_an_ellipsoid_have_their_sizes_in_the_given_unit():
    disc = nv.measure(ellipsoid((90, 90), (9, 8), (6, 6), (0.2, 0.2)), spacing=0.2)
    wanted = {"area": 36 * np.pi, "y": 9, "x": 8, "perimeter": 12 * np.pi}
    wanted |= dict.fromkeys(("equivalent_diameter", "major_axis_length", "minor_axis_length"), 12)
    assert {name: disc[name].item() for name in wanted} == pytest.approx(wanted, rel=0.01)
    steps = (0.5, 0.2, 0.2)
    body = nv.measure(ellipsoid((40, 40, 60), (10, 4, 6), (8, 3, 5), steps), spacing=steps)
    wanted = {"volume": 160 * np.pi, "z": 10, "major_axis_length": 16, "minor_axis_length": 6}
    assert {name: body[name].item() for name in wanted} == pytest.approx(wanted, rel=0.01)
    line = nv.measure([0, 4, 4, 4, 0], [1, 2, 3, np.nan, 9], spacing=2)
    found = [line[name].item() for name in ("length", "x", "mean_intensity", "total_intensity")]
    assert found == [6, 4, 2.5, 5]


def test_any_numbers_on_channels_and_frames_agree_with_scikit_image(rng):
    labels = rng.integers(0, 6, (2, 5, 6)).repeat(4, 1).repeat(3, 2)
    image = rng.integers(0, 60_000, (2, 3, 20, 18)).astype(np.uint16)
    table = nv.measure(labels * 10**12, image, channel_axis=1, batch_axes=0, spacing=(2, 3))
    names = "label", "area", "centroid", "axis_major_length", "eccentricity", "intensity_mean"
    for frame in range(2):
        colours = np.moveaxis(image[frame], 0, -1)
        wanted = regionprops_table(labels[frame], colours, names, spacing=(2, 3))
        own = {name: column[table["frame"] == frame] for name, column in table.items()}
        np.testing.assert_array_equal(own["label"], wanted["label"] * 10**12)
        pairs = {"area": "area", "x": "centroid-1", "mean_intensity_2": "intensity_mean-2"}
        pairs |= {"major_axis_length": "axis_major_length", "eccentricity": "eccentricity"}
        for ours, theirs in pairs.items():
            np.testing.assert_allclose(own[ours], wanted[theirs])
        np.testing.assert_allclose(
            own["total_intensity_2"], own["mean_intensity_2"] * own["area"] / 6
        )


def test_filters_and_an_image_without_objects():
    labels = np.zeros((10, 12), np.float32)
    labels[0, :2], labels[2:4, 2:4], labels[5:8, 5:8] = 1, 2, 3
    for options, kept in (
        ({"exclude_border": True}, [2, 3]),
        ({"min_size": 0.04}, [2, 3]),
        ({"max_size": 0.04}, [1, 2]),
    ):
        assert nv.measure(labels, spacing=0.1, **options)["label"].tolist() == kept
    assert nv.measure(labels[None], exclude_border=True)["minor_axis_length"].tolist() == [0, 0]
    empty = nv.measure(labels * 0, labels)
    assert list(empty) == list(nv.measure(labels, labels))
    assert not any(map(len, empty.values()))


@pytest.mark.parametrize(
    ("labels", "options", "words"),
    [
        ([[0.5, 1]], {}, "whole numbers"),
        ([[np.nan, 1]], {}, "whole numbers"),
        ([[-1, 1]], {}, "holds -1"),
        ([[0, 1]], {"image": np.ones((1, 2, 5))}, "pass channel_axis"),
        ([[0, 1]], {"image": np.ones((2, 2))}, r"must have shape \(2, 2\)"),
        ([[0, 1]], {"channel_axis": 0}, "no image"),
        ([[0, 1]], {"min_size": 3, "max_size": 2}, "more than max_size"),
    ],
)
def test_bad_input_is_named(labels, options, words):
    with pytest.raises(ValueError, match=words):
        nv.measure(labels, **options)


def measured(labels, batch_axes=None):
    grid = Grid.of(read_layout(labels.shape, None, batch_axes))
    return Measurements(labels, grid, {"": np.arange(labels.size).reshape(labels.shape)})


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([None, 0, 1]))
def test_measuring_only_what_changed_gives_the_whole_table(seed, batch_axis):
    rng = np.random.default_rng(seed)
    labels = rng.integers(0, 4, (2, 2, 3)).repeat(2, 1).repeat(3, 2)
    found = measured(labels, batch_axis)
    for _ in range(3):
        starts = rng.integers(0, labels.shape)
        box = tuple(map(slice, starts, rng.integers(starts, labels.shape) + 1))
        touched = {*labels[box].ravel().tolist(), number := int(rng.integers(0, 6))}
        labels[box] = number
        found.update(touched, box)
    wanted = measured(labels, batch_axis)
    np.testing.assert_equal(found.table(), wanted.table())
    np.testing.assert_array_equal(found.counts(), wanted.counts())


def test_a_mask_is_told_from_objects():
    spots = np.kron(np.arange(1, 10).reshape(3, 3), [[1, 0], [0, 0]])
    assert "9 separate pieces" in mask_warnings(measured(np.sign(spots)))[0]
    assert not mask_warnings(measured(spots))
    assert not mask_warnings(measured(spots * (spots < 3)))
