"""`analyze` finds the flaws that were put in, and takes no real signal for one."""

import numpy as np
import pytest
from flaws import FLAWS, HEIGHT, NOISE, OFFSET, SIDE, X, Y, cells, recorded, spots
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data, draw

import napari_variational as nv

SHAPE = SIDE, SIDE


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("dtype", ["f4", "u2"])
def test_each_flaw_is_found_and_distorts_neither_noise_nor_range(flaw, dtype):
    kind, spoil = FLAWS[flaw]
    image, mask = spoil(recorded(cells()))
    image = np.rint(image).astype(dtype) if dtype == "u2" else image.astype(dtype)
    if kind in ("clipped", "saturated"):  # rounding takes more pixels to the level
        mask = image == image[mask][0]
    found = nv.analyze(image)
    (channel,) = found.channels
    assert found.mask(kind)[mask].mean() > 0.97
    assert found.unusable[~mask].sum() <= 0.1 * mask.sum()
    assert channel.counts[kind] == found.mask(kind).sum()
    # Clipping takes away the noise's own tails.
    assert channel.noise_level == pytest.approx(NOISE, rel=0.25 if kind == "clipped" else 0.12)
    slack = 0.3 * OFFSET if flaw == "turned" else 0
    assert OFFSET - 5 * NOISE - slack < channel.range[0] < channel.range[1] < OFFSET + 1.5 * HEIGHT
    assert len(found.notes) == 1


def drawing(rng):
    image = np.zeros(SHAPE)
    rows, columns, shade = draw.line_aa(3, 5, 90, 60)
    image[rows, columns], image[draw.disk((30, 70), 15)], image[80, 10] = shade, 0.6, 1
    return image


def photons(rate, gain, read=0.0, amplified=False):
    def make(rng):
        counts = rng.poisson(rate, SHAPE)
        signal = rng.gamma(counts + 1e-9, gain) if amplified else gain * counts
        return 100 + signal + rng.normal(0, read, SHAPE)

    return make


SIGNALS = {
    "cells": lambda rng: recorded(cells(), rng.integers(99)),
    "noise alone": lambda rng: rng.normal(size=SHAPE),
    "coarsely rounded noise": lambda rng: np.rint(rng.normal(0, 0.5, SHAPE)),
    "enlarged noise": lambda rng: rng.normal(size=(48, 32)).repeat(2, 0).repeat(3, 1),
    "very few photons": photons(0.003, 1),
    "few photons": photons(0.1, 1),
    "photons above read noise": photons(0.02, 20, 1),
    "amplified photons": photons(0.05, 60, 2, amplified=True),
    "many amplified photons": photons(0.2, 60, 2, amplified=True),
    "photons from cells": lambda rng: rng.poisson(0.02 + 3 * cells()),
    "bright discs on a dark ground": lambda rng: rng.poisson(1 + 400 * (spots(rng, 12, 4) > 0.4)),
    "dim sharp spots": lambda rng: rng.normal(100 + 12 * spots(rng, 12, 0.8)),
    "bright sharp spots": lambda rng: rng.normal(100 + 3000 * spots(rng, 12, 0.8)),
    "spots in shot noise": lambda rng: rng.poisson(1 + 40 * spots(rng, 12, 1)),
    "one bead": lambda rng: rng.normal(100 + 5e4 * spots(rng, 1, 1)),
    "dark spots": lambda rng: rng.normal(900 - 500 * spots(rng, 8, 1)),
    "spots on flat ground": lambda rng: (100 + 50 * spots(rng, 12, 1.2)).astype("f4"),
    "cells on flat ground": lambda rng: np.rint(200 * spots(rng, 9, 4)),
    "blurred shapes": lambda rng: ndimage.gaussian_filter(1.0 * (cells() > 0.5), 1.5),
    "drawing": drawing,
    "mask with dots": lambda rng: 255 * ((cells() > 0.5) | (rng.random(SHAPE) < 0.002)),
    "labels": lambda rng: ndimage.label(cells() > 0.5)[0],
    "points": lambda rng: np.where(rng.random(SHAPE) < 0.002, rng.uniform(0.3, 1, SHAPE), 0),
    "ramp": lambda rng: X + 0.5 * Y,
    "phantom": lambda rng: data.shepp_logan_phantom(),
    "constant": lambda rng: np.full(SHAPE, 7),
}


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("seed", range(3))
def test_real_signal_is_not_taken_for_a_flaw(signal, seed):
    found = nv.analyze(SIGNALS[signal](np.random.default_rng(seed)))
    assert found.channels[0].counts == dict.fromkeys(found.channels[0].counts, 0)


@pytest.mark.parametrize("signal", ["few photons", "bright sharp spots", "cells on flat ground"])
def test_a_hot_pixel_is_found_among_real_signal(signal, rng):
    image = SIGNALS[signal](rng).astype(float)
    image[50, 3] = 65535
    assert np.argwhere(nv.analyze(image).unusable).tolist() == [[50, 3]]


@given(
    st.sampled_from(list(FLAWS)),
    st.sampled_from([1e-20, 1 / 255, -3.0, 1e20]),
    st.integers(-5000, 5000),
    st.booleans(),
)
def test_units_and_transposing_change_nothing(flaw, a, b, transposed):
    image, _ = FLAWS[flaw][1](recorded(cells()))
    other = a * (image + b)
    found, expected = nv.analyze(other.T if transposed else other), nv.analyze(image)
    np.testing.assert_array_equal(
        found.unusable.T if transposed else found.unusable, expected.unusable
    )
    assert found.channels[0].noise_level == pytest.approx(abs(a) * expected.channels[0].noise_level)


def test_each_channel_and_slice_has_its_own_findings(rng):
    levels = np.reshape([2, 20], (2, 1, 1, 1))
    stack = rng.normal(OFFSET + HEIGHT * cells(), levels, (3, 2, 5, *SHAPE))
    stack[:, 0, :, 40, 41] = 4095  # a camera's defect is in every plane
    stack[1, 1, :, :7] = 0
    stack[2, 1, 0, 50, 50] = np.nan
    found = nv.analyze(stack, batch_axes=0, channel_axis=1, spacing=(3, 1, 1))
    assert [channel.noise_level for channel in found.channels] == pytest.approx([2, 20], rel=0.15)
    np.testing.assert_array_equal(found.mask("hot"), stack == 4095)
    assert found.mask("padding")[stack == 0].all()
    assert not found.mask("padding")[[0, 2]].any()
    turned = nv.analyze(
        stack.transpose(3, 4, 2, 1, 0), batch_axes=4, channel_axis=3, spacing=(1, 1, 3)
    )
    np.testing.assert_array_equal(turned.unusable.transpose(4, 3, 2, 0, 1), found.unusable)


def test_several_flaws_at_once():
    image, masks = recorded(cells()), {}
    for flaw in ("saturated", "dead", "hot", "border"):
        image, mask = FLAWS[flaw][1](image)
        masks = {kind: other & ~mask for kind, other in masks.items()} | {FLAWS[flaw][0]: mask}
    found = nv.analyze(image)
    assert found.unusable[np.any(list(masks.values()), axis=0)].all()
    for kind in ("saturated", "hot", "padding"):
        assert found.mask(kind)[masks[kind]].all()


def test_bad_input_is_refused_and_the_image_unchanged():
    image, _ = FLAWS["hot"][1](recorded(cells()))
    image.flags.writeable = False
    with pytest.raises(ValueError, match="kind must be one of"):
        nv.analyze(image).mask("warm")
    with pytest.raises(ValueError, match="only NaN"):
        nv.analyze(np.full(SHAPE, np.nan))
    with pytest.raises(ValueError, match="spatial axes"):
        nv.analyze(np.zeros((5,) * 4))
