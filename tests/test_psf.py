import numpy as np
import pytest
from scipy import ndimage, special

from napari_variational import psf
from napari_variational.arrays.layout import read_layout
from napari_variational.restoration.point_spread import prepare_kernel


def spread(kernel):
    """The covariance of the light about the middle element."""
    offsets = np.indices(kernel.shape).reshape(kernel.ndim, -1).T - np.array(kernel.shape) // 2
    return np.einsum("n,ni,nj->ij", kernel.ravel(), offsets, offsets)


def prepared(kernel, **options):
    result = prepare_kernel(kernel, read_layout((9,) * kernel.ndim), **options)
    return result.values[0], " ".join(result.notes)


GENERATED = [
    psf.gaussian((0, 1, 2)),
    psf.disc(0.2),
    psf.disc(6.5, ndim=3),
    psf.motion(0),
    psf.motion(9.3, 110),
    psf.widefield(1.4, 520, 1.515, (300, 100, 100)),
    psf.widefield(0.3, 0.5, 1, (0.6, 0.6)),
    psf.confocal(1.2, 0.52, 1.333, (0.2, 0.08, 0.08)),
]


@pytest.mark.parametrize("kernel", [*GENERATED, np.full((9, 9), 1 / 81)])
def test_generated_psfs_sum_to_one_are_centred_and_are_used_as_they_are(kernel):
    assert kernel.sum() == pytest.approx(1)
    assert kernel.min() >= 0
    np.testing.assert_allclose(kernel, np.flip(kernel), atol=1e-12)
    used, notes = prepared(kernel)
    assert not notes
    np.testing.assert_allclose(spread(used), spread(kernel), atol=1e-9)


def test_the_simple_blurs_have_their_moments(rng):
    image = rng.random((20, 20))
    np.testing.assert_allclose(
        ndimage.convolve(image, psf.gaussian((1, 2))), ndimage.gaussian_filter(image, (1, 2))
    )
    np.testing.assert_allclose(spread(psf.disc(8)), np.eye(2) * (16 + 1 / 12), atol=0.1)
    up_and_right = np.array([-0.6, 0.8])
    expected = 400 / 12 * np.outer(up_and_right, up_and_right) + np.eye(2) / 6
    np.testing.assert_allclose(spread(psf.motion(20, 36.87)), expected, atol=0.05)


def test_a_weak_lens_gives_airys_pattern_and_a_squared_sinc_along_its_axis():
    kernel = psf.widefield(0.1, 0.5, 1, (10, 0.1, 0.1), (21, 1, 121))[:, 0]
    kernel /= kernel.max()
    v = 2 * np.pi * 0.1 / 0.5 * 0.1 * np.arange(1, 61)
    np.testing.assert_allclose(kernel[10, 61:], (2 * special.j1(v) / v) ** 2, atol=2e-3)
    z = 10.0 * np.arange(-10, 11)
    np.testing.assert_allclose(kernel[:, 60], np.sinc(0.1**2 * z / (2 * 0.5)) ** 2, atol=5e-3)


def test_widefield_planes_hold_equal_light_and_a_pinhole_rejects_it():
    lens = (1.2, 0.52, 1.333, (0.3, 0.04, 0.04), (5, 161, 161))
    wide = psf.widefield(*lens)
    np.testing.assert_allclose(wide.sum(axis=(1, 2)), 0.2, rtol=0.01)
    planes = psf.confocal(*lens).sum(axis=(1, 2))
    assert planes[0] < 0.2 * planes[2]
    closed = psf.confocal(*lens, excitation=0.52, pinhole=0)
    np.testing.assert_allclose(closed, wide**2 / np.sum(wide**2), atol=0.03 * closed.max())


@pytest.mark.parametrize("ratio", [0.5, 1.5, 3])
def test_resampling_keeps_the_centre_and_the_physical_width(ratio):
    kernel, _ = prepared(psf.gaussian(4 * ratio), spacing=(1 / ratio, 1 / ratio))
    np.testing.assert_allclose(kernel, np.flip(kernel), atol=1e-12)
    np.testing.assert_allclose(spread(kernel), 16 * np.eye(2), atol=0.3)


def test_a_measured_bead_loses_its_floor_and_is_recentred_on_request(rng):
    bead = np.pad(psf.gaussian((2, 1.5, 1.5)), [(12, 2), (6, 12), (9, 9)])
    measured = np.pad(
        rng.normal(100, 2, bead.shape) + 900 * bead / bead.max(), [(2, 2), (0, 0), (0, 0)]
    )
    assert "off centre" in prepared(measured)[1]
    kernel, notes = prepared(measured, recentre=True)
    assert "background" in notes
    assert "off centre" not in notes
    np.testing.assert_allclose(spread(kernel), np.diag([4, 2.25, 2.25]), atol=0.2)
    assert prepared(measured, background=0)[0].size > 10 * kernel.size / 2


def test_recentring_shifts_by_part_of_a_pixel():
    y, x = np.indices((22, 21))
    kernel, _ = prepared(np.exp(-((y - 9.4) ** 2 + (x - 10.7) ** 2) / 8), recentre=True)
    np.testing.assert_allclose(kernel, np.flip(kernel), atol=0.02 * kernel.max())
    np.testing.assert_allclose(spread(kernel), 4 * np.eye(2), atol=0.02)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: psf.gaussian(-1), "sigma"),
        (lambda: psf.gaussian((1, 2), 3), "3 spatial axes"),
        (lambda: psf.gaussian(1e5, 3), "memory"),
        (lambda: psf.disc(0), "radius"),
        (lambda: psf.motion(np.nan), "length"),
        (lambda: psf.widefield(1.4, 520, 1.33, (100, 100)), "immersion"),
        (lambda: psf.widefield(1.4, 520, 1.515, (0.3, 0.1, 0.1)), "same unit"),
        (lambda: psf.confocal(1.4, 520, 1.515, 100), r"\(z, y, x\)"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
