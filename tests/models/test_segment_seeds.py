"""What is learned from strokes, on generated microscopy and on bundled pictures."""

import pickle

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_variational as nv
from napari_variational.samples.seeded import photo_with_seeds

Y, X = np.indices((160, 160))
CENTRES = [(30, 30), (35, 85), (40, 130), (100, 35), (95, 90), (125, 130)]
DISTANCES = np.array([np.hypot(Y - y, X - x) for y, x in CENTRES])
NUCLEI = DISTANCES.min(axis=0) < 14


def overlap(found, truth):
    return np.sum(found & truth) / np.sum(found | truth)


def photograph(light, rng, noise=0.15):
    return ndimage.gaussian_filter(light * 1.0, 1) + rng.normal(0, noise, light.shape)


def two_strokes():
    seeds = np.zeros(NUCLEI.shape, np.uint16)
    seeds[29:32, 23:38], seeds[64:67, 10:150] = 300, 7
    return seeds


@pytest.mark.parametrize("noise", [0, 0.15, 0.6])
def test_one_marked_nucleus_finds_them_all(rng, noise):
    result = nv.segment(photograph(NUCLEI, rng, noise), two_strokes())
    assert (result.ids, result.labels.dtype) == ((7, 300), np.uint16)
    assert overlap(result.labels == 300, NUCLEI) > 0.85


def test_locality_keeps_to_the_marked_nucleus(rng):
    labels = nv.segment(photograph(NUCLEI, rng), two_strokes(), locality=10).labels
    assert overlap(labels == 300, DISTANCES[0] < 14) > 0.85


@pytest.mark.parametrize(("scope", "chosen"), [("auto", "similar"), ("marked", "marked")])
def test_the_result_says_which_scope_it_took(rng, scope, chosen):
    result = nv.segment(photograph(NUCLEI, rng), two_strokes(), scope=scope)
    assert result.scope == result.parameters["scope"] == chosen
    other = nv.segment(photograph(NUCLEI.T, rng), appearance=result.appearance, scope=scope)
    assert (other.scope, len(other.warnings)) == ("similar", scope == "marked")


@pytest.mark.parametrize("seed", range(3))
def test_dabs_on_flat_regions_mark_those_regions(seed):
    rng, seeds = np.random.default_rng(seed), np.zeros((160, 160), np.uint8)
    for label, (y, x) in enumerate(rng.permutation(CENTRES)[:5], 1):
        seeds[y - 3 : y + 3, x - 3 : x + 3] = label
    truth = seeds[*ndimage.distance_transform_edt(seeds == 0, return_indices=True)[1]]
    result = nv.segment(truth * 40.0 + rng.normal(100, 15, truth.shape), seeds)
    assert result.scope == "marked"
    assert np.mean(result.labels == truth) > 0.98


def test_classes_that_only_split_noise_get_a_warning(rng):
    noise = rng.normal(size=NUCLEI.shape)
    assert "may show nothing" in nv.segment(noise, n_labels=2).warnings[0]
    assert "fewer classes" in nv.segment(8 * NUCLEI + noise, n_labels=3).warnings[0]
    assert not nv.segment(NUCLEI + noise, n_labels=2).warnings


def test_nuclei_that_look_alike_keep_their_own_ids(rng):
    seeds = np.where(DISTANCES.min(axis=0) < 3, DISTANCES.argmin(axis=0) + 1, 0)
    seeds[64:67, 10:150] = 9
    labels = nv.segment(photograph(NUCLEI, rng), seeds).labels
    assert min(overlap(labels == k, d < 14) for k, d in enumerate(DISTANCES, 1)) > 0.85


def test_membranes_part_cells_of_one_grey(rng):
    nearest, second = np.sort(DISTANCES, axis=0)[:2]
    cells = DISTANCES.argmin(axis=0) + 1
    seeds = np.roll(cells * (nearest < 3), (8, -10), (0, 1))
    assert np.mean(nv.segment(photograph(second - nearest < 3, rng), seeds).labels == cells) > 0.95


def test_thin_fibres_survive_the_automatic_weight(rng):
    fibres = np.abs((Y + 8 * np.sin(X / 20)) % 40 - 20) < 2
    seeds = np.where(fibres & (Y < 40) & (X < 50), 1, 0)
    seeds[79:82, 20:100] = 2
    assert overlap(nv.segment(photograph(fibres, rng, 0.1), seeds).labels == 1, fibres) > 0.65


def test_texture_alone_tells_regions_apart(rng):
    disc, grass = np.hypot(Y - 80, X - 80) < 50, data.grass()[:160, :160]
    image = np.where(disc, grass - grass.mean(), 0) + rng.normal(0, 3, disc.shape)
    seeds = np.zeros(disc.shape, int)
    seeds[78:82, 55:105], seeds[8:12, 20:140] = 1, 2
    assert overlap(nv.segment(image, seeds).labels == 1, disc) > 0.9


def test_an_object_on_a_photo():
    horse = ~data.horse()[::2, ::2]
    image = np.where(
        horse[..., None], data.chelsea()[60:224, 100:300], data.rocket()[200:364, :200]
    )
    seeds = np.zeros(horse.shape, int)
    seeds[65:68, 45:130], seeds[15:18, 20:110], seeds[100:150, 180:183] = 1, 2, 2
    assert overlap(nv.segment(image, seeds, channel_axis=-1).labels == 1, horse) > 0.9


def test_another_stroke_gives_the_cold_result_from_the_kept_survey():
    (photo, *_), (seeds, *_) = photo_with_seeds()
    photo, seeds = photo[::3, ::3], seeds[::3, ::3].copy()
    first = pickle.loads(pickle.dumps(nv.segment(photo, seeds, channel_axis=-1)))
    before = first.assignment.copy(), first._warm._kinds["dual"][()][1].copy()
    seeds[128:131, 80:110] = 2
    cold = nv.segment(photo, seeds, channel_axis=-1)
    warm = nv.segment(photo, seeds, channel_axis=-1, warm_start=first)
    assert warm.lower_bound == pytest.approx(cold.lower_bound, rel=2e-3)
    assert np.mean(warm.labels == cold.labels) > 0.99
    np.testing.assert_array_equal(warm.labels[seeds > 0], seeds[seeds > 0])
    assert warm._warm._kinds["scene"][()][1] is first._warm._kinds["scene"][()][1]
    np.testing.assert_array_equal(first.assignment, before[0])
    np.testing.assert_array_equal(first._warm._kinds["dual"][()][1], before[1])
    assert (
        nv.segment(photo, seeds, channel_axis=-1, warm_start=warm).iterations < cold.iterations / 3
    )

    other = nv.segment(photo[::-1], seeds[::-1], channel_axis=-1, warm_start=first)
    assert other._warm._kinds["scene"][()][1] is not first._warm._kinds["scene"][()][1]


def test_frames_without_seeds_learn_from_the_others(rng):
    truth = np.stack([NUCLEI[::-1], NUCLEI, NUCLEI.T])
    frames, seeds = np.stack([photograph(t, rng) for t in truth]), np.zeros(truth.shape, int)
    seeds[1] = two_strokes()
    result = nv.segment(frames, seeds, batch_axes=0)
    assert min(map(overlap, result.labels == 300, truth)) > 0.85
    np.testing.assert_array_equal(result.labels[1], nv.segment(frames[1], seeds[1]).labels)
