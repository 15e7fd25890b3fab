"""Merging, splitting and adding objects, and carrying corrections to another result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.segmentation import find_boundaries

from napari_variational.arrays.layout import read_layout
from napari_variational.segmentation.corrections import (
    ERASED,
    Correction,
    corrected,
    cut_off,
    drawn,
    grown,
    merged,
)
from napari_variational.segmentation.measurements import Grid, Measurements


def measured(labels, image=None, batch_axes=None, spacing=None):
    grid = Grid.of(read_layout(labels.shape, None, batch_axes, spacing))
    return Measurements(labels, grid, {} if image is None else {"": image})


def mask_of(pixels, shape):
    mask = np.zeros(shape, bool)
    mask[pixels] = True
    return mask


def ball(shape, centre, radius, spacing=1):
    return (
        np.linalg.norm((np.moveaxis(np.indices(shape), 0, -1) - centre) * spacing, axis=-1) < radius
    )


def test_merging_closes_the_seam_and_takes_nothing_else():
    labels = np.zeros((2, 7, 14), int)
    labels[:, 1:6, 1:4], labels[:, 1:6, 5:8], labels[:, 1:6, 9:12] = 1, 2, 3
    wanted = np.zeros(labels.shape, bool)
    wanted[1, 1:6, 1:8] = True
    found = merged(measured(labels, batch_axes=0), [3, 4])
    np.testing.assert_array_equal(mask_of(found, labels.shape), wanted)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0, np.pi), st.floats(2, 5), st.sampled_from([2, 12]), st.sampled_from([2, 3]))
def test_a_line_of_any_angle_and_length_cuts_off_the_cap_beyond_it(angle, away, half, ndim):
    inside = ball((21,) * ndim, 10, 9)
    normal, along = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    line = 10 + away * normal + np.outer([-half, half], along)
    cap = mask_of(cut_off(measured(inside * 1), 0, np.eye(ndim)[-2:], line), inside.shape)
    beyond = np.tensordot(normal, np.indices(inside.shape)[-2:] - 10, 1) - away
    assert cap[inside & (beyond > 0.8)].all()
    assert not cap[~inside | (beyond < -0.8)].any()


def test_a_cut_spares_the_other_arm_of_a_bent_object_and_a_miss_is_refused():
    labels = np.zeros((20, 30), int)
    labels[2:6, 2:28] = labels[14:18, 2:28] = labels[2:18, 2:6] = 1
    found = measured(labels)
    part = mask_of(cut_off(found, 0, np.eye(2), np.array([[0, 15], [8, 15.0]])), labels.shape)
    assert (part[2:6, 16:28].all(), part[6:].any()) == (True, False)
    with pytest.raises(ValueError, match="does not cut"):
        cut_off(found, 0, np.eye(2), np.array([[0, 29], [8, 29.0]]))


@pytest.mark.parametrize("kind", ["bright", "dark", "outlined", "volume", "nothing"])
def test_a_click_outlines_the_object_beneath_or_says_that_there_is_none(kind, rng):
    shape, spacing = ((14, 40, 60), (2, 1, 1)) if kind == "volume" else ((40, 60), (1, 1))
    centres = [(7, 20, x)[-len(shape) :] for x in (16, 32)]
    known, missed = (ball(shape, centre, 8, spacing) for centre in centres)
    cells = known + 2.0 * missed
    walls = find_boundaries(cells.astype(int))
    image = {"dark": -cells, "outlined": walls, "nothing": 0}.get(kind, cells)
    found = measured(known * 1, image + rng.normal(0, 0.15, shape), spacing=spacing)
    pixels, is_seen = grown(found, np.add(centres[1], 1))
    added = mask_of(pixels, shape)
    assert is_seen == (kind != "nothing")
    assert not (added & known).any()
    assert (added & missed).sum() / (added | missed).sum() > (0.7 if kind != "outlined" else 0.6)


def test_corrections_replace_what_they_cover_but_not_its_neighbours():
    shape = (30, 70)
    first, second, third = (ball(shape, (15, x), 8) for x in (12, 26, 55))
    steps = [
        Correction(np.nonzero(mask), np.full(mask.sum(), value))
        for mask, value in ((third, 1), (first, 1), (third, ERASED))
    ]
    marks = drawn(steps, (slice(0, 30), slice(0, 70)))
    # The next solve joins the first two, and finds the deleted one again, a little larger.
    again = (first | second) + 2 * ball(shape, (15, 55), 10)
    np.testing.assert_array_equal(
        corrected(again, marks, (), (1, 1)), (second & ~first) + 2 * first
    )
    np.testing.assert_array_equal(drawn(steps, (slice(10, 20), slice(15, 50))), marks[10:20, 15:50])
