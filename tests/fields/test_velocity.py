"""Divergence, curl and the means of a flow, against closed forms."""

from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_variational import fields


def linear_flow(gradient, shape, spacing, interval):
    """The displacement in pixels of the velocity ``gradient @ position``."""
    sizes = np.reshape(spacing, (-1, *[1] * len(shape)))
    return np.tensordot(gradient, np.indices(shape) * sizes, 1) * interval / sizes


def flow_of(displacement, known=True, interval=None, spacing=(1.0, 1.0), time_axis=0):
    steps = np.moveaxis(displacement, 0, -1) * spacing
    speed = np.where(known, np.linalg.norm(steps, axis=-1) / (interval or 1), np.nan)
    used = {"time_axis": time_axis, "batch_axes": (), "channel_axis": None}
    used |= {"spacing": spacing, "interval": interval}
    return SimpleNamespace(displacement=displacement, speed=speed, parameters=used)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from([2, 3]))
def test_a_linear_velocity_has_its_trace_and_its_vorticity(seed, ndim):
    rng = np.random.default_rng(seed)
    spacing, interval, growth = rng.uniform(0.1, 3, ndim), rng.uniform(0.1, 9), rng.normal(size=3)
    spin = rng.normal(size=3) * (1, ndim == 3, ndim == 3)  # about z, y and x
    gradient = (np.cross(spin, np.eye(3)).T + np.diag(growth))[-ndim:, -ndim:]
    field = linear_flow(gradient, (5, 6, 7)[:ndim], spacing, interval)
    np.testing.assert_allclose(fields.divergence(field, interval=interval), growth[-ndim:].sum())
    found = fields.curl(field, spacing=spacing, interval=interval)
    np.testing.assert_allclose(found.T, np.broadcast_to(2 * spin[: 2 * ndim - 3], found.T.shape))


def test_counter_clockwise_on_the_screen_is_positive_as_the_affine_angle_is():
    y, x = np.indices((9, 9)) - 4.0
    field = 0.01 * np.array([-x, y])  # what is right of the centre goes up, to a lower row
    np.testing.assert_allclose(fields.curl(field), 0.02)
    assert fields.Field(field).affine_part().rotation[0] > 0
    with pytest.raises(ValueError, match="needs 2 or 3"):
        fields.curl(np.zeros((1, 9)))


def test_steps_to_and_fro_have_a_speed_and_no_velocity():
    field = np.zeros((2, 5, 6, 7))
    field[1, :4] = np.reshape([2, -2, 2, -2], (4, 1, 1))
    found = fields.speeds(flow_of(field, interval=4, spacing=(1, 0.5)))
    np.testing.assert_allclose(found.speed, 0.25)  # the last frame does not dilute it
    np.testing.assert_allclose(found.velocity, 0)
    assert found.table["time"].tolist() == [0, 4, 8, 12]
    assert found.table["velocity_x"].tolist() == [0.25, -0.25, 0.25, -0.25]
    assert not found.warnings


def test_unknown_pixels_count_in_no_mean_and_are_reported():
    field, known = np.ones((2, 3, 6, 8)) * [[[[3]]], [[[4]]]], np.ones((3, 6, 8), bool)
    known[0, :, 2:], known[1, :, 6:] = False, False
    field[:, ~known] = 99
    labels = np.zeros((6, 8), int)
    labels[:, :4], labels[:, 7] = 5, 2**40
    found = fields.speeds(flow_of(field, known), labels)
    np.testing.assert_allclose(found.speed[0], [5] * 6 + [np.nan] * 2)
    np.testing.assert_allclose(found.coverage[0], [1, 1, 0.5, 0.5, 0.5, 0.5, 0, 0])
    assert found.table["label"].tolist() == [5, 2**40] * 2
    np.testing.assert_allclose(found.table["speed"], [5, np.nan] * 2)
    np.testing.assert_allclose(found.table["coverage"], [0.5, 0, 1, 0])
    assert (
        "only 25 %" in fields.speeds(flow_of(field, known), np.indices((6, 8))[1] > 3).warnings[0]
    )


def test_a_lazy_flow_with_labels_over_time_gives_the_same_whichever_axis_is_time(rng):
    field, labels = rng.normal(size=(2, 7, 5, 6)), rng.integers(0, 4, (7, 5, 6))
    whole = fields.speeds(flow_of(field), labels)
    row = (whole.table["frame"] == 3) & (whole.table["label"] == 2)
    assert whole.table["curl"][row] == pytest.approx(fields.curl(field)[3][labels[3] == 2].mean())
    flow = flow_of(np.moveaxis(field, 1, 2), time_axis=1)
    flow.displacement, flow.speed = da.from_array(flow.displacement), da.from_array(flow.speed, 3)
    lazy = fields.speeds(flow, da.from_array(np.moveaxis(labels, 0, 1)))
    np.testing.assert_allclose(lazy.divergence, whole.divergence)
    for name, column in whole.table.items():
        np.testing.assert_allclose(lazy.table[name], column)


@pytest.mark.parametrize(
    ("labels", "words"), [(np.ones((4, 5)), "must have shape"), (np.full((5, 6), 0.5), "whole")]
)
def test_labels_that_do_not_fit_are_refused(labels, words):
    with pytest.raises(ValueError, match=words):
        fields.speeds(flow_of(np.zeros((2, 3, 5, 6))), labels)
