"""The automatic choices, against the truth that they cannot see."""

import numpy as np
import pytest
import skimage
from scipy import ndimage
from skimage import data

import napari_variational as nv
from napari_variational.samples.restoration import dim_nuclei

PHOTO = data.camera()[::2, ::2].astype(np.float32)


def loss_in_db(noisy, clean, **options):
    """How far the automatic result is below the best of other strengths."""
    result = nv.denoise(noisy.astype(np.float32), **options)
    rivals = [
        nv.denoise(noisy.astype(np.float32), strength=strength, warm_start=result, **options)
        for strength in (0.5, 0.75, 1.3, 2)
    ]
    own, *others = (np.mean((r.image - clean) ** 2) for r in (result, *rivals))
    return 10 * np.log10(own / min(others))


@pytest.mark.parametrize("sigma", [8, 40])
@pytest.mark.parametrize("regularizer", ["tv", "anisotropic", "huber"])
def test_the_weight_is_near_the_best(sigma, regularizer, rng):
    noisy = PHOTO + rng.normal(0, sigma, PHOTO.shape)
    assert loss_in_db(noisy, PHOTO, regularizer=regularizer) < 0.25


def test_the_weight_is_near_the_best_for_colour_volumes_and_signals(rng):
    colour = data.astronaut()[::4, ::4].astype(np.float32)
    volume = 100.0 * data.binary_blobs(40, 0.3, n_dim=3, rng=0)
    signal = np.repeat(rng.uniform(0, 200, 60), 50)
    for clean, options in ((colour, {"channel_axis": -1}), (volume, {}), (signal, {})):
        assert loss_in_db(clean + rng.normal(0, 20, clean.shape), clean, **options) < 0.25


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_the_weight_is_near_the_best_for_shot_noise_on_a_dark_field(noise, rng):
    light = 2 + 60 * (data.cell()[250:506, 300:550] / 255.0) ** 3
    assert loss_in_db(100 + 3 * rng.poisson(light), 100 + 3 * light, noise=noise) < 0.5


@pytest.mark.parametrize("share", [0.1, 0.4])
def test_the_weight_is_near_the_best_for_impulses(share, rng):
    noisy = np.where(rng.random(PHOTO.shape) < share, rng.choice([0, 255], PHOTO.shape), PHOTO)
    assert loss_in_db(noisy, PHOTO, noise="impulse") < 0.5


@pytest.mark.parametrize("picture", ["camera", "brick", "cell"])
def test_the_noise_level_is_found_despite_texture_and_padding(picture, rng):
    clean = getattr(data, picture)()[:300, :300]
    noisy = np.pad(clean + rng.normal(0, 10, clean.shape), 60)
    assert nv.denoise(noisy).parameters["noise_level"] == pytest.approx(10, rel=0.1)


def test_gain_and_offset_are_found():
    counts = dim_nuclei()[0][0][8:14]
    found = nv.denoise(counts, 0.1, noise="poisson").parameters
    assert found["gain"] == pytest.approx(4, rel=0.1)
    assert found["offset"] == pytest.approx(100, abs=3)


def test_sparse_photons_are_noise(rng):
    assert nv.denoise(rng.poisson(0.05, (90, 90))).parameters["noise_level"] > 0.1


@pytest.mark.parametrize("image", [np.kron(np.eye(3), np.ones((40, 40))), data.horse()])
def test_a_noiseless_image_is_left_alone_and_says_so(image):
    result = nv.denoise(image)
    np.testing.assert_allclose(result.image, image, atol=1e-3)
    assert "No noise" in result.notes[0]


RESAMPLINGS = {
    "shifted": lambda image: ndimage.shift(image, 0.5, order=1, mode="nearest"),
    "repeated": lambda image: image.repeat(2, 0).repeat(2, 1),
    "enlarged": lambda image: ndimage.zoom(image, 2, order=1),
}


@pytest.mark.parametrize("resample", RESAMPLINGS.values(), ids=RESAMPLINGS)
def test_resampled_noise_gets_nearly_the_best_weight(resample, rng):
    photo = skimage.data.camera()[30:170, 100:240].astype(np.float32)
    clean, noisy = resample(photo), resample(photo + rng.normal(0, 20, photo.shape).astype("f4"))
    result = nv.denoise(noisy)
    errors = [np.std(nv.denoise(noisy, w, tol=1e-2).image - clean) for w in (8, 12, 18, 27, 40)]
    assert np.std(result.image - clean) < 1.12 * min(errors)
    assert "share their noise" in result.notes[0]


@pytest.mark.parametrize("name", ["brick", "grass", "gravel"])
@pytest.mark.parametrize("level", [5, 25])
def test_texture_is_not_taken_for_shared_noise(name, level, rng):
    photo = getattr(skimage.data, name)()[:200, :200]
    noisy = photo + rng.normal(0, level, photo.shape)
    assert not any("share their noise" in note for note in nv.analyze(noisy).notes)


def test_every_other_column_may_be_missing(rng):
    noisy = rng.normal(0, 1, (128, 128))
    noisy[:, 1::2] = np.nan
    assert not any("share their noise" in note for note in nv.analyze(noisy).notes)


def test_single_photons_get_the_advice_to_choose_poisson_noise(rng):
    light = skimage.data.camera()[::4, ::4] / 255
    assert "Choose Poisson" in nv.denoise(rng.poisson(0.15 * light), noise="gaussian").notes[0]
    assert not nv.denoise(rng.poisson(0.15 * light), noise="poisson").notes
    assert not nv.denoise(rng.poisson(20 * light), noise="gaussian").notes
