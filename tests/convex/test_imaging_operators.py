import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from laws import check_function, check_operator
from scipy import ndimage, signal

from napari_variational.convex import Convolution, Identity
from napari_variational.convex.functions.spectral import BlurredDistance
from napari_variational.convex.operators.convolution import BOUNDARIES, BlockMean, FftBlur
from napari_variational.convex.operators.transforms import (
    Cosine,
    Fourier,
    Haar,
    Selection,
    UndecimatedHaar,
)

SIZES = st.lists(st.tuples(st.integers(1, 7), st.integers(1, 9)), min_size=1, max_size=3)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@given(sizes=SIZES)
def test_convolution_is_scipys_for_any_size_of_kernel(boundary, sizes):
    rng = np.random.default_rng(0)
    shape, reach = zip(*sizes, strict=True)
    kernel = rng.random(reach) - 0.1
    blur = Convolution(kernel, shape, boundary)
    check_operator(blur, rng)
    scene = x = rng.random(blur.input_shape)
    if boundary != "unknown":
        mode = "wrap" if boundary == "periodic" else "symmetric"
        scene = np.pad(x, [((k - 1) // 2, k // 2) for k in reach], mode)
    expected = signal.convolve(scene, kernel, "valid", method="direct")
    np.testing.assert_allclose(blur.apply(x), expected, atol=1e-12)


def test_an_even_kernel_is_centred_as_in_ndimage_and_channels_have_their_own(rng):
    x, kernels = rng.random((2, 9, 8)), rng.random((2, 4, 3))
    expected = [ndimage.convolve(*pair) for pair in zip(x, kernels, strict=True)]
    np.testing.assert_allclose(Convolution(kernels, x.shape, "reflect", 2).apply(x), expected)


@pytest.mark.parametrize(
    "operator",
    [
        BlockMean(Identity((2, 6, 4)), (3, 2)),
        BlockMean(Convolution(np.ones((1, 3, 2)), (2, 6, 4), "reflect", 2), (2, 1)),
        Selection(Cosine((1, 5, 6), 2), np.arange(6) % 2 == 0),
        Selection(UndecimatedHaar((1, 6), 1, 2), np.arange(6) < 4, np.arange(1.0, 7)),
    ],
)
def test_adjoints_and_norms(operator, rng):
    check_operator(operator, rng)


@given(space=st.lists(st.integers(1, 9), min_size=1, max_size=3), levels=st.integers(1, 3))
def test_transforms_keep_lengths_at_any_size(space, levels):
    rng, shape, axes = np.random.default_rng(0), (2, *space), len(space)
    x = rng.normal(size=shape)
    for transform in (
        Cosine(shape, axes),
        Fourier(shape, axes),
        Fourier(shape, axes, complex_input=True),
        Haar(shape, axes, levels),
        UndecimatedHaar(shape, axes, levels),
    ):
        check_operator(transform, rng)
        np.testing.assert_allclose(transform.adjoint(transform.apply(x)), x, atol=1e-12)


@pytest.mark.parametrize("shape", [(16,), (8, 16), (4, 8, 4)])
def test_the_haar_transforms_are_those_of_pywavelets(shape, rng):
    x = rng.random(shape)
    expected = pywt.coeffs_to_array(pywt.wavedecn(x, "haar", level=2))[0]
    np.testing.assert_allclose(Haar(shape, x.ndim, 2).apply(x), expected, atol=1e-12)
    mean, *details = pywt.swtn(x, "haar", 2, trim_approx=True, norm=True)
    expected = [mean, *(level[key] for level in details for key in sorted(level))]
    np.testing.assert_allclose(UndecimatedHaar(shape, x.ndim, 2).apply(x), expected, atol=1e-12)


@pytest.mark.parametrize("kernel", [[[0.6, 0.3], [0.0, 0.1]], [[0.5, 0.5]]])
def test_the_fft_resolvent(kernel, rng):
    blur = FftBlur(np.array(kernel), (5, 6), "periodic")
    check_function(BlurredDistance(blur, rng.random((5, 6))), (5, 6), rng)
