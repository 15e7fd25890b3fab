"""Every job with every flaw does as well as it does without the flaw, or with the flaw marked."""

import json
from functools import cache

import numpy as np
import pytest
from flaws import FLAWS, HEIGHT, OFFSET, X, Y, cells, recorded
from scipy import ndimage

import napari_variational as nv

PSF, SHIFT = nv.psf.gaussian((1.5, 1.5)), (2, -3)
TRUTH, OBJECTS = OFFSET + HEIGHT * cells(), cells() > 0.5
HOLE = (abs(Y - 31) < 2) | (abs(X - 63) < 2) | (abs(Y - X) < 2) | (abs(Y - 10) < 2)
SEEDS = np.isin(Y, (20, 48, 70)) * (
    2 * ndimage.binary_erosion(OBJECTS) + ndimage.binary_erosion(~OBJECTS)
)
INNER = (abs(Y - 48) < 40) & (abs(X - 48) < 40)


def rms(error, where):
    return np.sqrt(np.mean(error[where] ** 2))


def miss(result, where):
    error = result.displacement - np.reshape(SHIFT, (2, 1, 1))
    return np.linalg.norm(error, axis=0)[where & INNER].mean()


def zoom_error(result, where):
    return rms(result.image.reshape(len(Y), 2, -1, 2).mean(axis=(1, 3)) - TRUTH, where)


def clear_of_areas(where):
    """Under a hole nothing tells exactly where a masked area ends."""
    areas = ndimage.binary_opening(~where, np.ones((3, 3)))
    return where & ~ndimage.binary_dilation(areas, iterations=2)


def mislabelled(result, where):
    return np.mean(((result.labels == 2) != OBJECTS)[where])


def pair(job):
    """The flaw belongs to the camera, so it stays put while the specimen moves."""
    return lambda see, **options: job(see(cells()), see(cells(shift=SHIFT), 2), **options)


def single(job, *arguments, scene=None, **fixed):
    return lambda see, **options: job(
        see(cells() if scene is None else scene), *arguments, **fixed, **options
    )


# Each: the call on what a camera sees, its error, and what the error may grow by.
JOBS = {
    "denoise": (single(nv.denoise), lambda r, where: rms(r.image - TRUTH, where), 0.3),
    "deconvolve": (
        single(nv.deconvolve, PSF, scene=ndimage.convolve(cells(), PSF)),
        lambda r, where: rms(r.image - TRUTH, where),
        0.5,
    ),
    "zoom": (single(nv.zoom, 2), zoom_error, 0.3),
    "inpaint": (
        single(nv.inpaint, HOLE),
        lambda r, where: rms(r.image - TRUTH, clear_of_areas(where) & HOLE),
        1,
    ),
    "segment": (single(nv.segment, SEEDS), mislabelled, 0.015),
    "classes": (single(nv.segment, n_labels=2), mislabelled, 0.005),
    "optical_flow": (pair(nv.optical_flow), miss, 0.05),
    "register": (pair(nv.register), miss, 0.05),
}


@cache
def flawless(job):
    return JOBS[job][0](recorded)


def camera(flaw, marked=False):
    def see(scene, seed=1):
        image, mask = FLAWS[flaw][1](recorded(scene, seed))
        return np.where(mask, np.nan, image) if marked else image

    return see


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("job", JOBS)
def test_a_flaw_does_no_harm_and_is_told_in_one_note(job, flaw):
    (call, error, slack), kind = JOBS[job], FLAWS[flaw][0]
    image, mask = FLAWS[flaw][1](recorded(cells()))
    result, rest = call(camera(flaw)), ~mask
    if error(result, rest) > 1.1 * error(flawless(job), rest) + slack:
        assert error(result, rest) <= 1.1 * error(call(camera(flaw, marked=True)), rest) + slack
    told = [note for note in result.notes if note.startswith("Bad pixels")]
    if (job, flaw) == ("optical_flow", "clipped"):  # it estimates no noise, and matches them
        assert not told
    elif (job, flaw) != ("classes", "round, at the offset"):  # there it is the background's class
        assert len(told) == 1
        assert kind in told[0]
    if kind == "padding" and hasattr(result, "image"):
        kept = mask & ~ndimage.binary_dilation(rest, np.ones((3, 3))) & ~(HOLE & (job == "inpaint"))
        np.testing.assert_array_equal(
            result.image[:: len(result.image) // len(Y), :: len(result.image) // len(Y)][kept],
            image[kept],
        )


def answer(result):
    return next(
        getattr(result, n) for n in ("image", "labels", "displacement") if hasattr(result, n)
    )


@pytest.mark.parametrize("job", JOBS)
def test_the_parameters_repeat_the_result_and_an_argument_turns_it_off(job):
    def see(scene, seed=1):
        return FLAWS["hot"][1](camera("border")(scene, seed))[0]

    call = JOBS[job][0]
    result = call(see)
    given = json.loads(json.dumps(result.parameters))
    again = call(see, **{k: v for k, v in given.items() if k not in ("factor", "n_labels")})
    np.testing.assert_array_equal(answer(again), answer(result))
    off = call(see, mask_unusable=False, tol=0.05)
    assert not any("Bad pixels" in note for note in off.notes)
    harm = 1 if job == "inpaint" else 2  # its fills keep to the range of the rim anyway
    assert JOBS[job][1](off, Y > 9) > harm * JOBS[job][1](result, Y > 9)
    with pytest.raises(TypeError, match="mask_unusable must be True or False"):
        call(see, mask_unusable="yes")


@pytest.mark.parametrize("stated", [{"noise": "gaussian"}, {"regularizer": "tv"}, {"weight": 4}])
def test_a_stated_energy_keeps_its_pixels_but_its_weight_ignores_them(stated):
    image, mask = FLAWS["warm"][1](recorded(cells()))
    result = nv.denoise(image, **stated)
    weight = result.parameters["weight"]
    np.testing.assert_array_equal(
        result.image, nv.denoise(image, weight, mask_unusable=False).image
    )
    assert result.image[mask].min() > 600
    assert weight == pytest.approx(
        nv.denoise(recorded(cells()), **stated).parameters["weight"], rel=0.1
    )
    assert len(result.notes) == ("weight" not in stated)
    assert nv.denoise(image, **stated, mask_unusable=True).image.max() < 450


def test_inpainting_changes_no_known_pixel_and_continues_padding():
    image = FLAWS["hot"][1](camera("border")(cells()))[0]
    result = nv.inpaint(np.where(HOLE, -5, image), HOLE)
    np.testing.assert_array_equal(result.image[~HOLE], image[~HOLE])
    padding = FLAWS["border"][1](image)[1]
    assert not result.image[HOLE & padding].any()
    assert result.image[HOLE & ~padding].min() > OFFSET - 50


@pytest.mark.parametrize("options", [{"seeds": SEEDS}, {"n_labels": 2}])
def test_flat_ground_around_objects_is_still_a_class(options, rng):
    result = nv.segment(OBJECTS * rng.normal(100, 10, OBJECTS.shape), **options)
    assert mislabelled(result, ...) < 0.01
    assert not result.notes


@pytest.mark.parametrize("job", [nv.optical_flow, nv.register])
@pytest.mark.parametrize("is_saturated", [False, True])
def test_the_silhouette_of_a_plain_object_still_shows_its_motion(job, is_saturated, rng):
    def image(y, x):
        inside = np.hypot(Y - y, (X - x) / 1.4) < 14
        noisy = rng.normal(100, 5, Y.shape)
        return np.where(inside, 255, noisy) if is_saturated else noisy * inside

    assert miss(job(image(45, 50), image(47, 47)), np.hypot(Y - 45, X - 50) < 12) < 0.3


def test_tiles_agree_with_the_whole_image_and_share_one_note():
    image = np.tile(recorded(cells()), (2, 2))
    image[:20], image[[50, 100, 170], [30, 96, 150]] = 0, 4095
    tiled, whole = nv.batch.in_tiles("denoise", image, tile=96, halo=64), nv.denoise(image)
    assert tiled.parameters["weight"] == whole.parameters["weight"]
    np.testing.assert_allclose(tiled.image, whole.image, atol=0.5)
    assert sum(note.startswith("Bad pixels") for note in tiled.notes) == 1


def test_a_warm_start_does_not_look_again(monkeypatch):
    image = camera("hot")(cells())
    first = nv.denoise(image)
    monkeypatch.delattr("napari_variational.estimation.survey.mark_unusable")
    assert nv.denoise(image, strength=2, warm_start=first).notes == first.notes
