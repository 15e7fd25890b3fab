"""Deconvolution and zoom on a device: the CPU's results by every route, and few transfers."""

import dask.array as da
import numpy as np
import pytest
from devices import counting_transfers
from scenes import cells, noisy
from scipy import ndimage

import napari_variational as nv
from napari_variational.batch import in_tiles
from napari_variational.restoration import deblurring_weight

pytestmark = pytest.mark.filterwarnings("ignore::napari_variational.algorithms.ConvergenceWarning")

PSF, PSF_3D = nv.psf.gaussian(1.0, 2), nv.psf.gaussian((0.8, 0.7, 0.7))
STREAK = np.array([[3.0, 1, 0, 0], [0, 2, 2, 1]])  # of even size, and not symmetric
IMAGE = noisy(ndimage.convolve(cells((24, 29), size=3), PSF), 0.02)
COUNTS = np.random.default_rng(0).poisson(40 * abs(IMAGE)).astype(np.uint16)
STACK = np.random.default_rng(0).poisson(200 * ndimage.convolve(cells((8, 30, 32)), PSF_3D) + 5)
HOLES = np.where(np.add.outer(np.arange(24), np.arange(29)) % 17 == 0, np.nan, IMAGE)
COLOURS = np.stack([IMAGE, IMAGE[::-1]])
WEIGHT = 2e-3
ROUTES = {
    "default": (nv.deconvolve, [IMAGE, PSF], {}),
    "default in a volume": (nv.deconvolve, [STACK, PSF_3D], {"spacing": (2, 1, 1)}),
    "no PSF": (nv.deconvolve, [IMAGE], {}),
    "float64": (nv.deconvolve, [IMAGE.astype(float), PSF, WEIGHT], {"regularizer": "hessian"}),
    "signal": (nv.deconvolve, [IMAGE[9], PSF[4], WEIGHT], {}),
    "Poisson": (nv.deconvolve, [COUNTS, PSF, 0.03], {"noise": "poisson", "background": 1}),
    "weighted": (
        nv.deconvolve,
        [COUNTS, PSF, 0.3],
        {"noise": "weighted", "gain": 1, "offset": 0, "noise_level": 3},
    ),
    "impulse": (nv.deconvolve, [IMAGE, PSF, 0.2], {"noise": "impulse"}),
    "noise bound": (nv.deconvolve, [IMAGE, PSF], {"sigma": 0.025}),
    "reflect": (nv.deconvolve, [IMAGE, STREAK, WEIGHT], {"boundary": "reflect"}),
    "periodic": (nv.deconvolve, [IMAGE, STREAK, WEIGHT], {"boundary": "periodic"}),
    **{
        name: (nv.deconvolve, [IMAGE, PSF, WEIGHT], {"regularizer": name, "nonnegative": True})
        for name in ("tv", "anisotropic", "huber", "tgv", "hessian")
    },
    "holes": (
        nv.deconvolve,
        [HOLES, PSF, WEIGHT],
        {"regularizer": "hessian", "boundary": "reflect"},
    ),
    "channels": (nv.deconvolve, [COLOURS, np.stack([PSF, PSF**2]), WEIGHT], {"channel_axis": 0}),
    "slices": (nv.deconvolve, [COLOURS, PSF, WEIGHT], {"batch_axes": 0}),
    "named algorithm": (
        nv.deconvolve,
        [IMAGE, PSF, WEIGHT],
        {
            "algorithm": "chambolle-pock-1",
            "boundary": "periodic",
            "regularizer": "hessian",
            "tol": 3e-2,
        },
    ),
    "zoom": (nv.zoom, [IMAGE[:12, :13], 2], {}),
    "zoom blocks": (nv.zoom, [IMAGE[:12, :13], (1, 3), WEIGHT], {"softness": 0}),
}


def assert_same(found, expected):
    assert found.image.dtype == expected.image.dtype
    np.testing.assert_allclose(found.image, expected.image, atol=2e-4 * np.ptp(expected.image))


@pytest.mark.parametrize("name", ROUTES)
def test_a_route_gives_the_result_of_the_cpu(name, device):
    job, arrays, options = ROUTES[name]
    options = options | {"max_iter": 20}  # the iterates agree too
    expected = job(*arrays, **options)
    with counting_transfers() as seen:
        found = job(*arrays, **options, device=device)
    assert seen.up
    assert (found.iterations, found.gap) == (expected.iterations, pytest.approx(expected.gap, 1e-2))
    weight = pytest.approx(expected.parameters["weight"], rel=1e-4)
    assert found.parameters == expected.parameters | {"device": device, "weight": weight}
    assert found.history[-1].energy == pytest.approx(expected.history[-1].energy, rel=1e-3)
    assert_same(found, expected)


def test_large_trials_choose_the_same_weight_and_prior_on_the_device(device, monkeypatch):
    with counting_transfers() as small:
        expected = nv.deconvolve(IMAGE, PSF, max_iter=5, device=device)
    monkeypatch.setattr(deblurring_weight, "_LEAST_FOR_DEVICE", 0)
    with counting_transfers() as large:
        found = nv.deconvolve(IMAGE, PSF, max_iter=5, device=device)
    assert large.down.count(IMAGE.size) >= small.down.count(IMAGE.size) + 8
    assert found.parameters["regularizer"] == expected.parameters["regularizer"]
    assert found.parameters["weight"] == pytest.approx(expected.parameters["weight"], rel=1e-2)
    assert_same(found, expected)


@pytest.mark.parametrize("name", ["Poisson", "noise bound", "tgv", "holes", "zoom blocks"])
def test_more_iterations_move_no_more_arrays_and_only_checks_wait(name, device):
    job, arrays, options = ROUTES[name]
    counts = []
    for count in (2, 8):  # both have one check
        with counting_transfers() as seen:
            assert job(*arrays, **options, tol=0, max_iter=count, device=device).iterations == count
        counts.append(seen)
    assert counts[0] == counts[1]


def test_a_stack_goes_up_twice_and_comes_down_once(device, monkeypatch):
    """As the start and as the data. The PSF's spectrum and the metric are made on the device."""
    monkeypatch.setattr("napari_variational.restoration.run.KEPT_BYTES", 0)  # as for a large one
    with counting_transfers() as seen:
        result = nv.deconvolve(STACK, PSF_3D, device=device)
    assert result.parameters["regularizer"] == "hessian"
    assert [count for count in seen.up if count > PSF_3D.size] == [STACK.size] * 2
    assert len(seen.down) == 1
    assert seen.scalars <= 20 * (1 + len(result.history))


def test_warm_starts_pass_between_the_cpu_and_a_device(device):
    options = {"regularizer": "hessian", "nonnegative": True}
    there = nv.deconvolve(IMAGE, PSF, WEIGHT, **options, max_iter=20, device=device)
    options["max_iter"] = 5
    here = nv.deconvolve(IMAGE, PSF, 1.2 * WEIGHT, **options, warm_start=there)
    again = nv.deconvolve(IMAGE, PSF, 1.2 * WEIGHT, **options, warm_start=there, device=device)
    assert again.gap < nv.deconvolve(IMAGE, PSF, 1.2 * WEIGHT, **options).gap / 3
    assert_same(again, here)


def test_tiles_are_solved_on_the_device(device):
    image = da.from_array(noisy(ndimage.convolve(cells((24, 150)), PSF), 0.02), (24, 75))
    options = {"regularizer": "hessian", "max_iter": 5}
    expected = in_tiles("deconvolve", image, PSF, 1e-3, **options, tile=(24, 75))
    found = in_tiles("deconvolve", image, PSF, 1e-3, **options, tile=(24, 75), device=device)
    assert found.image.npartitions == 2
    with counting_transfers() as seen:
        values = found.image.compute()
    assert len(seen.down) >= 2
    np.testing.assert_allclose(values, expected.image.compute(), atol=1e-3)
