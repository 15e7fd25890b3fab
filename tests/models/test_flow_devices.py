"""Optical flow on a device: the kernels' filters, the CPU's motion, and few transfers."""

import numpy as np
import pytest
from devices import counting_transfers
from scipy import ndimage

import napari_variational as nv
from napari_variational.arrays.devices import Device
from napari_variational.arrays.portable import to_host
from napari_variational.fields import filtering, warping
from napari_variational.motion.flow import refinement


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def pair(*shape):
    scene = ndimage.gaussian_filter(noise(*shape), 1.5)
    return scene, 0.9 * ndimage.shift(scene, (0.5, 1.2, -0.8)[-len(shape) :], mode="nearest")


A, B = pair(26, 30)
HOLED = np.where(np.pad(np.ones((3, 4), bool), ((9, 14), (12, 14))), np.nan, A)
FAST = {"quality": "fast"}
CALLS = {
    "default": ([A[:16, :18], B[:16, :18]], {"tol": 0.01}),
    "missing pixels": ([HOLED, B], FAST),
    "channels and light": ([[B, B * B], [HOLED, A * A], 1], FAST | {"channel_axis": 0}),
    "volume": (pair(5, 10, 12), FAST | {"spacing": (2, 1, 1)}),
    "float64 series": ([np.array([A, B], float)], FAST | {"time_axis": 0, "illumination": False}),
    "named": ([A[:12, :14], B[:12, :14]], FAST | {"algorithm": "chambolle-pock-3", "max_iter": 4}),
}


@pytest.mark.parametrize("space", [(7, 70), (1, 5), (4, 6, 5)])
def test_the_filters_are_those_of_the_kernels(space, device, monkeypatch):
    monkeypatch.setattr(filtering, "_SLAB", 3000)
    axes, larger = len(space), tuple(2 * n + 1 for n in space)
    box = 2 * np.indices((3,) * axes).reshape(axes, -1).T - 2
    third = (..., *[slice(None, None, 3)] * axes)
    for change in (
        lambda image, _: warping.smooth(image, [1.5, 0, 0.6][:axes]),
        lambda image, _: warping.resize(image, (3,) * axes),
        lambda _, field: warping.resize_displacement(field, larger),
        lambda _, field: filtering.median(field, [1, 2, 0][:axes]),
        lambda i, field: filtering.guided_median(field, i[0, ...], abs(i[1, ...]), box, 6),
        warping.sample_displaced,
        lambda image, field: warping.sample_displaced(image, field, cubic=True),
        lambda image, field: filtering.Spline(image).warp(field)[0],
        lambda image, field: filtering.Spline(image).warp_every(3, field[third])[0],
        lambda image, field: filtering.Spline(image).warp(field)[1],
    ):
        arrays = noise(2, *space), 2 * noise(axes, *space[::-1]).reshape(axes, *space)[::-1]
        found = change(*map(Device(device).put, arrays))
        np.testing.assert_allclose(to_host(found), change(*arrays), atol=2e-5)


@pytest.mark.filterwarnings("ignore::napari_variational.algorithms.ConvergenceWarning")
@pytest.mark.parametrize("name", CALLS)
def test_the_motion_is_that_of_the_cpu(name, device, monkeypatch):
    if device == "torch-cpu":  # the other is slow, and shows the step from the host instead
        monkeypatch.setattr(refinement, "_LEAST_ON_DEVICE", 0)
    arrays, options = CALLS[name]
    expected = nv.optical_flow(*arrays, **options)
    with counting_transfers() as seen:
        found = nv.optical_flow(*arrays, **options, device=device)
    assert seen.up
    assert found.converged == (name != "named")
    assert found.parameters == expected.parameters | {"device": device}
    assert abs(expected.displacement).max() > 0.5
    for part in ("displacement", "warped", "illumination", "confidence"):
        assert getattr(found, part).dtype == getattr(expected, part).dtype
        np.testing.assert_allclose(getattr(found, part), getattr(expected, part), atol=5e-3)


@pytest.mark.filterwarnings("ignore::napari_variational.algorithms.ConvergenceWarning")
@pytest.mark.parametrize("device", ["torch-cpu"], indirect=True)
def test_the_motion_stays_on_the_device_through_all_levels_and_warps(device, monkeypatch):
    monkeypatch.setattr(refinement, "_LEAST_ON_DEVICE", 0)
    counts = []
    for count in (1, 2, 8):  # the first call sends the filters' tables, which are kept
        with counting_transfers() as seen:
            nv.optical_flow(A, B, **FAST, tol=0, max_iter=count, device=device)
        counts.append(seen)
    assert counts[1] == counts[2]
    images = [size for size in seen.up if size > 2]  # the rest are trial shifts
    assert images == [13 * 15, 13 * 15, 2 * 13 * 15, A.size, A.size]  # the third is the start
    assert seen.down == [2 * A.size, A.size]  # the motion, and where the images have signal


def test_small_levels_stay_on_the_cpu_and_iterates_can_be_shown(device):
    with counting_transfers() as seen:
        steps = nv.optical_flow.iterate(A, B, **FAST, device=device)
        next(step for step in steps if step.stage.endswith("2 of 2"))
        assert not seen.up
        now = next(step for step in steps if step.iterations)
        assert not seen.down
        shown = now.result().displacement
    np.testing.assert_allclose(shown[:, 13, 15], (1.2, -0.8), atol=0.1)


def test_too_little_memory_is_refused_before_anything_is_sent(device, monkeypatch):
    monkeypatch.setattr(Device, "memory", lambda _: (10_000, 1e9))
    with counting_transfers() as seen, pytest.raises(ValueError, match="memory on device"):
        nv.optical_flow(A, B, **FAST, device=device)
    assert not seen.up
