"""What strokes teach carries over to other images, whatever their light."""

import json
import zipfile

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_variational as nv
from napari_variational.kernels.pixel_features import from_bytes
from napari_variational.segmentation.features import KINDS, _differential

Y, X = np.indices((128, 144))
VIGNETTE = np.exp(-((Y - 50) ** 2 + (X - 60) ** 2) / (2 * 70**2))


def overlap(found, truth):
    return np.sum(found & truth) / np.sum(found | truth)


def nuclei(seed, count=22, shape=Y.shape, spacing=1):
    away = np.ones(shape, bool)
    away[tuple(np.random.default_rng(seed).integers(0, shape, (count, len(shape))).T)] = False
    return ndimage.distance_transform_edt(away, spacing) < 7


def recorded(truth, light=1.0, seed=0):
    glow = 100 + 100 * ndimage.gaussian_filter(1.0 * truth, 0.7, axes=(-2, -1))
    return 100 + light * glow + np.random.default_rng(seed).normal(0, 6, truth.shape)


def strokes(truth):
    seeds = 2 * ndimage.binary_erosion(truth) + ndimage.binary_erosion(~truth)
    return seeds * (np.indices(truth.shape)[-2] % 40 // 2 == 10)


TAUGHT, ASKED = nuclei(0), nuclei(1)


@pytest.fixture(scope="module")
def taught():
    return nv.segment(recorded(TAUGHT), strokes(TAUGHT))


@pytest.mark.parametrize(
    "image",
    [
        recorded(ASKED, seed=1),
        recorded(ASKED, 0.7),
        recorded(ASKED) * 1.4 - 3000,
        recorded(ASKED, VIGNETTE),
        recorded(ASKED, 0.4 + X / 120),
        recorded(ASKED) + 2 * X,
        recorded(ASKED) + 4000 * np.exp(-((Y - 9) ** 2 + (X - 9) ** 2) / 4),
    ],
    ids=["same", "faded", "exposure", "vignette", "ramp", "stray light", "speck"],
)
def test_an_appearance_finds_the_nuclei_of_another_image(taught, image):
    result = nv.segment(image, appearance=taught.appearance)
    assert overlap(result.labels == 2, ASKED) > 0.85
    assert (result.ids, result.background) == ((1, 2), 1)


@pytest.mark.parametrize("image", [recorded(ASKED, 0.25), recorded(ASKED) * 40 - 3000])
def test_a_large_change_of_exposure_is_made_up_for_only_on_request(taught, image):
    (warning,) = nv.segment(image, appearance=taught.appearance).warnings[:1]
    assert "contrast. That was not corrected" in warning
    result = nv.segment(image, appearance=taught.appearance, normalize=True)
    assert overlap(result.labels == 2, ASKED) > 0.85
    assert "normalising" in result.methods


@pytest.mark.parametrize("count", [1, 120])
def test_crowding_does_not_matter(taught, count):
    truth = nuclei(3, count)
    labels = nv.segment(recorded(truth), appearance=taught.appearance).labels
    assert overlap(labels == 2, truth) > 0.85


def test_strokes_in_the_bright_part_find_the_nuclei_in_the_dim_part():
    labels = nv.segment(recorded(TAUGHT, 1.2 - X / 170), strokes(TAUGHT) * (X < 70)).labels
    assert overlap(labels == 2, TAUGHT) > 0.85


def test_a_series_may_fade_and_have_empty_frames():
    truth = np.stack([ASKED & False, TAUGHT, ASKED, ASKED & False, ASKED[::-1]])
    frames, seeds = recorded(truth, np.geomspace(1, 0.4, 5)[:, None, None]), 0 * truth
    frames[3], seeds[1] = 150, strokes(TAUGHT)
    found = nv.segment(frames, seeds, batch_axes=0).labels == 2
    assert not found[[0, 3]].any()
    assert min(overlap(found[t], truth[t]) for t in (1, 2, 4)) > 0.85


def test_a_negative_control_and_an_empty_well_stay_empty(taught, rng):
    haze = ndimage.gaussian_filter(rng.normal(size=Y.shape), 8)
    smooth_noise = ndimage.gaussian_filter(recorded(ASKED & False), 2)
    for image in (recorded(ASKED, 0.2), recorded(0 * ASKED) + 10 * haze / haze.std(), smooth_noise):
        result = nv.segment(image, appearance=taught.appearance)
        assert not result.objects(2).any()
        assert "contrast. That was not corrected" in result.warnings[0]
    one = nuclei(4, 1)
    result = nv.segment(recorded(one), appearance=taught.appearance)
    assert (result.objects(2).max(), result.warnings) == (1, ())


def test_a_series_is_followed_as_it_fades_but_not_across_a_jump():
    truth, seeds = np.stack([TAUGHT] * 5), np.zeros((5, *Y.shape), int)
    seeds[0] = strokes(TAUGHT)
    frames = recorded(truth, np.reshape([1, 0.7, 0.5, 0.35, 0.08], (5, 1, 1)))
    result = nv.segment(frames, seeds, batch_axes=0)
    assert overlap(result.labels[3] == 2, TAUGHT) > 0.85
    assert (result.labels[4] == 1).all()
    assert result.warnings[0].startswith("1 of 5 frames is at ")
    assert "not corrected" in result.warnings[0]
    assert "made up for" in result.warnings[1]


@pytest.mark.parametrize(
    ("image", "word"),
    [
        (recorded(ASKED) + np.random.default_rng(1).normal(0, 25, Y.shape), "noisier"),
        (recorded(1.7 * ndimage.gaussian_filter(1.0 * ASKED, 6)), "hazier"),
    ],
)
def test_an_image_of_another_quality_gets_a_warning(taught, image, word):
    assert word in " ".join(nv.segment(image, appearance=taught.appearance).warnings)


def test_another_pixel_size_is_allowed_for():
    small = (np.hypot(Y % 16 - 8, X % 16 - 8) < 3) & (X < 64)
    large = (np.hypot(Y % 32 - 16, X % 32 - 16) < 9) & (X >= 64) & (X < 128)
    image, seeds = recorded(small | large), (1 + small) * (Y < 64) * (X % 4 == 0)
    known = nv.segment(image, seeds, spacing=0.6, scope="similar").appearance
    image, truth = (ndimage.zoom(each[64:], 3, order=1) for each in (image, 1.0 * small))
    found = {size: nv.segment(image, appearance=known, spacing=size) for size in (0.2, None, 200)}
    right, ignored = (overlap(found[size].labels == 2, truth > 0.5) for size in (0.2, None))
    assert right > ignored + 0.2
    assert "allowed for" in found[0.2].notes[-1]
    assert "units" in found[200].warnings[0]


def test_one_telling_channel_among_many(rng):
    others = ndimage.gaussian_filter(rng.normal(2000, 2000, (11, *Y.shape)), (0, 3, 3))
    stack = np.insert(others + rng.normal(0, 150, others.shape), 7, recorded(TAUGHT), axis=0)
    assert overlap(nv.segment(stack, strokes(TAUGHT), channel_axis=0).labels == 2, TAUGHT) > 0.9


def test_thin_lines_are_told_from_spots_of_the_same_grey():
    lines = np.abs((Y + 6 * np.sin(X / 15)) % 32 - 16) < 1.2
    spots = ASKED & ~ndimage.binary_dilation(lines, iterations=3)
    seeds = (2 * lines + ~ndimage.binary_dilation(lines)) * (Y < 64) * (X % 20 < 2)
    assert overlap(nv.segment(recorded(lines | spots), seeds).labels == 2, lines) > 0.7


def test_more_strokes_add_a_label_and_change_no_earlier_appearance(taught):
    dark = nuclei(5, 8) & ~ndimage.binary_dilation(ASKED, iterations=2)
    image, seeds = recorded(ASKED) - 80 * dark, 7 * (ndimage.binary_erosion(dark) & (Y % 4 == 0))
    more = nv.segment(image, seeds, appearance=taught.appearance).appearance
    assert (taught.appearance.ids, more.ids) == ((1, 2), (1, 2, 7))
    labels = nv.segment(image[::-1], appearance=more).labels[::-1]
    assert overlap(labels == 7, dark) > 0.75
    assert overlap(labels == 2, ASKED) > 0.85
    assert nv.segment(image, seeds, appearance=more).appearance._digest == more._digest


def test_a_file_gives_the_same_labels_and_the_taught_image_its_own(taught, tmp_path):
    taught.appearance.save(path := tmp_path / "a.nvappearance")
    image = recorded(ASKED)
    direct = nv.segment(image, appearance=taught.appearance)
    np.testing.assert_array_equal(nv.segment(image, appearance=path).labels, direct.labels)
    again = nv.segment(recorded(TAUGHT), appearance=nv.Appearance.load(path))
    np.testing.assert_array_equal(again.assignment, taught.assignment)


def test_an_appearance_that_does_not_fit_is_refused(taught):
    known, image = taught.appearance, recorded(ASKED)
    with pytest.raises(ValueError, match=r"learned on 1 channel and 2 .* has 2 channels"):
        nv.segment([image, image], appearance=known, channel_axis=0)
    with pytest.raises(ValueError, match=r"3 spatial axes\. Check channel_axis and batch_axes"):
        nv.segment([image, image], appearance=known)
    with pytest.raises(ValueError, match="Pass only one"):
        nv.segment(image, appearance=known, means=(1, 2))
    with pytest.raises(TypeError, match="appearance must be"):
        nv.segment(image, appearance=taught)
    assert nv.segment(image, n_labels=2).appearance is None


def test_a_damaged_or_newer_file_is_refused(taught, tmp_path):
    taught.appearance.save(path := tmp_path / "a.nvappearance")
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    middle = len(whole) // 2
    for content in (b"", b"text", whole[:middle], whole[:middle] + b"spoilt" + whole[middle + 6 :]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            nv.Appearance.load(path)
    for change, words in (
        ({"version": 3}, "has version 3.*Upgrade"),
        ({"labels": [1, 2]}, "is damaged"),
        ({"width": float("nan")}, "is damaged"),
        ({"origin": [0, 3, 3]}, "is damaged"),
    ):
        about = json.dumps(json.loads(parts["about.json"]) | change)
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in (parts | {"about.json": about}).items():
                archive.writestr(name, part)
        with pytest.raises(ValueError, match=words):
            nv.Appearance.load(path)


def test_a_volume_in_tiles_with_empty_ones(monkeypatch):
    spacing = (2, 1, 1)
    truth = nuclei(2, 40, (20, 64, 160), spacing) & (np.arange(160) < 70)
    image, seeds = recorded(truth), strokes(truth) * (np.arange(20) % 5 == 2)[:, None, None]
    seeds[..., 64:] = 0
    whole = nv.segment(image, seeds, spacing=spacing)
    assert overlap(whole.labels == 2, truth) > 0.8
    for given in ({"seeds": seeds}, {"appearance": whole.appearance}):
        tiled = nv.batch.in_tiles("segment", image, **given, spacing=spacing, tile=(20, 64, 54))
        assert overlap(tiled.labels.compute() == 2, whole.labels == 2) > 0.9
    # A large volume keeps its coarse features on the pyramid, and is classified slab by slab.
    monkeypatch.setattr("napari_variational.segmentation.features._WHOLE_BYTES", 0)
    monkeypatch.setattr("napari_variational.segmentation.features._SLAB_BYTES", 1 << 20)
    np.testing.assert_array_equal(nv.segment(image, seeds, spacing=spacing).labels, whole.labels)


def test_strokes_on_one_frame_of_a_lazy_series(monkeypatch):
    monkeypatch.setattr("napari_variational.core.tiles.grid._ITEMS_BUDGET", 1)
    monkeypatch.setattr("napari_variational.jobs.segment._ONE_PIECE", 1)
    truth = np.stack([ASKED, TAUGHT, ASKED[::-1]])
    seeds = strokes(TAUGHT) * np.reshape([0, 1, 0], (3, 1, 1))
    lazy = nv.segment(da.from_array(recorded(truth)), seeds, batch_axes=0)
    assert min(map(overlap, lazy.labels.compute() == 2, truth)) > 0.85


def test_the_next_stroke_reuses_the_features(taught):
    again = nv.segment(recorded(TAUGHT), strokes(TAUGHT) * (Y < 90), warm_start=taught)
    assert again._warm._kinds["features"][()][1] is taught._warm._kinds["features"][()][1]


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_hessian_features_are_numpys_eigenvalues(ndim, rng):
    hessian, steps = rng.normal(0, 0.05, (ndim, ndim)), rng.uniform(0.5, 2, ndim)
    hessian += hessian.T
    places = np.moveaxis(np.indices((3,) * ndim), 0, -1) - 1
    values = np.einsum("...i,ij,...j", places, hessian, places).astype(np.float32) / 2
    found = dict(zip(KINDS, from_bytes(_differential(values, steps)[:, *[1] * ndim]), strict=False))
    low, *_, high = 2 * np.linalg.eigvalsh(hessian * np.outer(steps, steps))
    wanted = {"value": 0, "slope": 0, "valley": high, "crest": low, "ridge": high - low}
    assert found == pytest.approx(wanted, abs=0.015)
