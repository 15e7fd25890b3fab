"""Registration by metric and model: what it finds, what helps it, and when it owns to failing."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import about_centre, bend, cells, field_of, middle, miss, noisy, turn, view
from scipy import ndimage
from skimage import transform

import napari_variational as nv
from napari_variational.motion.landmarks import Landmarks

SHAPE = (96, 104)
SCENE = cells((220, 220))
MOVING = noisy(middle(SCENE, SHAPE), seed=2)
MAPS = {
    "translation": about_centre(np.eye(2), (21.3, -30.6), SHAPE),
    "rigid": about_centre(turn(130), (8.2, 5.5), SHAPE),
    "similarity": about_centre(1.25 * turn(-35), (3, -4), SHAPE),
    "affine": about_centre(turn(12) + np.array([[0.07, 0.05], [0, -0.06]]), (-6, 9), SHAPE),
}
STAINS = {
    "inverted": lambda image: 1 - image,
    "outlines": lambda image: np.exp(-(((image - 0.25) / 0.15) ** 2)),
    "shaded": lambda image: (image + 0.5) * np.linspace(0.2, 2, image.shape[1]),
}


def reference(field):
    return noisy(view(SCENE, field))


@pytest.mark.parametrize("model", MAPS)
def test_each_model_finds_its_map_and_scipy_can_apply_it(model):
    truth = field_of(MAPS[model], SHAPE)
    result = nv.register(reference(truth), MOVING, model=model)
    assert (result.matched, result.converged) == (True, True)
    assert miss(result.displacement, truth) < 0.06
    np.testing.assert_allclose(field_of(result.matrix, SHAPE), result.displacement, atol=1e-4)
    applied = ndimage.affine_transform(MOVING, result.matrix, order=1, mode="nearest")
    np.testing.assert_allclose(
        applied, nv.warp(MOVING, result.displacement, interpolation="linear"), atol=1e-4
    )
    if model in ("translation", "rigid"):
        linear = result.matrix[:2, :2]
        np.testing.assert_allclose(linear @ linear.T, np.eye(2), atol=1e-12)


@settings(max_examples=8)
@given(st.floats(-180, 180), st.floats(-20, 20), st.floats(-20, 20))
def test_the_plain_call_finds_any_turn_and_does_not_bend(angle, down, across):
    truth = field_of(about_centre(turn(angle), (down, across), SHAPE), SHAPE)
    result = nv.register(reference(truth), MOVING)
    assert result.matched
    assert miss(result.displacement, truth) < 0.06
    np.testing.assert_allclose(field_of(result.matrix, SHAPE), result.displacement, atol=1e-4)


def test_pure_drift_comes_out_as_one_shift():
    found = nv.register(reference(np.full((2, *SHAPE), 3.4)), MOVING).displacement
    assert np.ptp(found, axis=(1, 2)).max() == 0
    np.testing.assert_allclose(found[:, 0, 0], 3.4, atol=0.03)


@pytest.mark.parametrize("stain", STAINS)
def test_another_stain_is_followed_through_a_turn_and_a_bend(stain):
    truth = field_of(about_centre(turn(25), (4, -7), SHAPE), SHAPE) + bend(SHAPE, 1.5)
    result = nv.register(noisy(STAINS[stain](view(SCENE, truth))), MOVING)
    assert result.matched
    assert miss(result.displacement, truth) < 0.5
    assert nv.fields.jacobian_determinant(result.displacement).min() > 0


def test_a_volume_is_rigid_in_space_and_not_in_voxels():
    spacing, shape = np.array([2.0, 1, 1]), (20, 44, 44)
    scene, linear = cells((40, 80, 80), size=(1, 2, 2)), np.eye(3)
    linear[:2, :2] = turn(12)
    truth = field_of(about_centre(linear * spacing / spacing[:, None], (1, 3, -2), shape), shape)
    result = nv.register(view(scene, truth), middle(scene, shape), model="rigid", spacing=spacing)
    assert miss(result.displacement, truth) < 0.05


def test_the_matrix_includes_a_change_of_pixel_size():
    coarse = transform.downscale_local_mean(MOVING, 2)
    result = nv.register(MOVING, coarse, model="translation", moving_spacing=2)
    np.testing.assert_allclose(result.matrix[:2], [[0.5, 0, -0.25], [0, 0.5, -0.25]], atol=0.03)


def test_the_edge_of_a_round_field_of_view_does_not_hold_the_images():
    lit = np.hypot(*(np.indices(SHAPE) - np.reshape(SHAPE, (2, 1, 1)) / 2)) < 47
    stop, truth = ndimage.gaussian_filter(lit * 1.0, 1), np.full((2, *SHAPE), 9.0)
    pair = (stop * (2 + 0.5 * image) for image in (reference(truth), MOVING))
    result = nv.register(*map(noisy, pair, (0.01, 0.01), (3, 4)))
    assert np.abs(result.displacement - truth)[:, lit].mean() < 0.1
    assert any("field stop" in note for note in result.notes)


@pytest.mark.parametrize("model", ["rigid", "deformable"])
@pytest.mark.parametrize("kind", ["other", "noise", "blank"])
def test_images_with_nothing_in_common_are_not_matched(model, kind):
    other = {
        "other": noisy(cells(SHAPE, 7)),
        "noise": noisy(np.zeros(SHAPE)),
        "blank": np.ones(SHAPE),
    }
    result = nv.register(other[kind], MOVING, model=model)
    assert not result.matched
    assert result.notes[0].startswith(("No match", "An image that is constant"))


def test_a_lattice_is_ambiguous_until_the_search_is_bounded():
    y, x = np.indices(SHAPE) * np.pi / 8
    pair = noisy(np.cos(y + np.pi / 4) * np.cos(x)), noisy(np.cos(y) * np.cos(x), seed=2)
    free, near = (nv.register(*pair, model="translation", max_displacement=r) for r in (None, 4))
    assert (free.matched, near.matched) == (False, True)
    assert "ambiguous" in free.notes[0]
    for result in (free, near):
        np.testing.assert_allclose(result.matrix[:2, 2], (2, 0), atol=0.05)


def test_a_batch_has_a_matrix_for_each_slice_and_names_the_lost_one():
    first = np.stack([reference(np.full((2, *SHAPE), 2.0)), noisy(cells(SHAPE, 7))])
    result = nv.register(first, np.stack([MOVING] * 2), model="translation", batch_axes=0)
    assert (result.matrix.shape, result.matched) == ((2, 3, 3), False)
    assert result.notes[0].endswith("Slices: 1.")


@pytest.mark.parametrize("side", [0, 1])
def test_a_mask_chooses_between_two_motions(side):
    is_right = np.indices(SHAPE)[1] >= 52
    truth = np.where(is_right, 6.0, -5.0) * np.ones((2, 1, 1))
    result = nv.register(reference(truth), MOVING, model="translation", mask=is_right == side)
    np.testing.assert_allclose(result.matrix[:2, 2], (-5, 6)[side], atol=0.05)


POINTS = np.array([(20, 20), (25, 80), (70, 30), (75, 75), (48, 50)], float)


def partners(truth):
    return POINTS + truth[:, *POINTS.astype(int).T].T


def test_landmarks_alone_count_where_the_images_say_nothing():
    truth = field_of(MAPS["affine"], SHAPE) + bend(SHAPE, 3)
    other, marks = noisy(cells(SHAPE, 7)), (POINTS, partners(truth))
    bent, affine = (nv.register(other, MOVING, model=m, landmarks=marks) for m in (None, "affine"))
    assert bent.matched
    assert "only the landmarks count" in bent.notes[0]
    np.testing.assert_allclose(partners(bent.displacement), marks[1], atol=0.05)
    fitted = np.linalg.lstsq(np.c_[POINTS, np.ones(5)], marks[1], rcond=None)[0]
    np.testing.assert_allclose(affine.matrix[:2], fitted.T, atol=1e-9)
    again = nv.register(other, MOVING, **bent.parameters)
    np.testing.assert_array_equal(again.displacement, bent.displacement)


def test_the_images_refine_rough_landmarks(rng):
    truth = field_of(MAPS["rigid"], SHAPE)
    marks = POINTS[:3], partners(truth)[:3] + rng.normal(0, 1.5, (3, 2))
    result = nv.register(reference(truth), MOVING, model="rigid", landmarks=marks)
    assert miss(result.displacement, truth) < 0.3


@pytest.mark.parametrize("has_landmarks", [False, True])
def test_a_match_of_one_part_is_doubted_even_where_landmarks_chose_it(has_landmarks, rng):
    moving = ndimage.gaussian_filter(rng.normal(size=(128, 128)), 1.5)
    torn = np.hstack([np.roll(moving, 3, 0)[:, :72], np.roll(moving, -20, 0)[:, 72:]])
    points = np.array([(50, 90), (70, 110), (90, 85.0)])
    marks = (points, np.add(points, (20, 0))) if has_landmarks else None
    result = nv.register(torn, moving, model="rigid", landmarks=marks)
    assert result.matrix[0, 2] == pytest.approx(20 if has_landmarks else -3, abs=0.5)
    assert not result.matched
    assert "only in part" in result.warnings[0]


def test_among_hundreds_of_pairs_the_first_may_be_the_misplaced_one(rng):
    points = rng.uniform(0, 100, (500, 3))
    others = points + 5
    others[0] += 400
    agree = Landmarks(points, others, (1, 1, 1)).consensus("rigid", 1.0)
    assert np.flatnonzero(~agree).tolist() == [0]


def test_rough_landmarks_leave_a_clear_match_as_it_is(rng):
    truth = field_of(MAPS["affine"], SHAPE) + bend(SHAPE, 1.5)
    pair, clicks = (reference(truth), MOVING), partners(truth) + rng.normal(0, 1.5, (5, 2))
    plain, marked = nv.register(*pair), nv.register(*pair, landmarks=(POINTS, clicks))
    np.testing.assert_array_equal(marked.displacement, plain.displacement)
    left = np.linalg.norm(clicks - partners(plain.displacement), axis=1)
    np.testing.assert_allclose(marked.landmark_residuals, left, atol=1e-4)
    assert (marked.warnings, plain.landmark_residuals.shape) == ((), (0,))


@pytest.mark.parametrize("is_related", [True, False])
def test_a_misclick_is_named_and_left_out(is_related):
    truth = field_of(about_centre(turn(10), (3, -4), SHAPE), SHAPE)
    clicks = partners(truth) + np.outer(np.arange(5) == 3, (-25, -20))
    first = reference(truth) if is_related else noisy(cells(SHAPE, 7))
    result = nv.register(first, MOVING, landmarks=(POINTS, clicks))
    assert result.matched
    assert miss(result.displacement, truth) < 0.1
    assert result.landmark_outliers.tolist() == [False, False, False, True, False]
    assert result.landmark_residuals[3] == pytest.approx(32, abs=0.5)
    assert any("landmark pair 4" in warning for warning in result.warnings)


def test_one_pair_corrects_its_own_neighbourhood_and_no_other():
    truth, distance = np.full((2, *SHAPE), 2.0), np.hypot(*(np.indices(SHAPE) - 22))
    first = np.where(distance < 20, noisy(np.zeros(SHAPE)), reference(truth))
    result = nv.register(first, MOVING, landmarks=([(22, 22)], [(28, 24)]))
    assert (result.matched, result.warnings) == (True, ())
    np.testing.assert_allclose(result.displacement[:, 22, 22], (6, 2), atol=0.05)
    assert np.abs(result.displacement - truth)[:, distance > 45].max() < 0.15


def test_one_pair_chooses_among_the_periods_of_a_lattice():
    y, x = np.indices(SHAPE) * np.pi / 8
    pair = noisy(np.cos(y + np.pi / 4) * np.cos(x)), noisy(np.cos(y) * np.cos(x), seed=2)
    result = nv.register(*pair, model="translation", landmarks=([(40, 40)], [(59, 39)]))
    assert result.matched
    np.testing.assert_allclose(result.matrix[:2, 2], (18, 0), atol=0.05)


@pytest.mark.parametrize("model", ["rigid", "deformable"])
def test_a_mirror_image_is_found_and_named(model):
    matrix = about_centre(turn(50) * [1, -1], (3, -4), SHAPE)
    result = nv.register(reference(field_of(matrix, SHAPE)), MOVING, model=model)
    assert result.matched
    assert miss(result.displacement, field_of(matrix, SHAPE)) < 0.06
    assert "mirror image" in result.warnings[0]


def test_a_symmetric_specimen_is_left_unflipped_with_a_warning():
    scene = np.minimum(SCENE, SCENE[:, ::-1])
    truth = np.full((2, *SHAPE), 3.0)
    result = nv.register(noisy(view(scene, truth)), noisy(middle(scene, SHAPE), seed=2))
    assert miss(result.displacement, truth) < 0.06
    assert result.warnings == (
        "A mirrored match is about as good. If that is the right one, give landmarks.",
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"landmarks": np.zeros((2, 0, 2))}, "is empty"),
        ({"landmarks": (POINTS[[0, 0]], POINTS[:2])}, "at one place"),
        ({"landmarks": (POINTS, POINTS[:4])}, "5 points in the reference and 4"),
        ({"landmarks": POINTS}, r"shape \(2, pairs, 2\)"),
        ({"landmarks": (POINTS, POINTS * np.nan)}, "NaN"),
        ({"landmarks": (POINTS, POINTS), "method": "convex"}, "stated energy"),
        ({"mask": np.zeros(SHAPE, bool)}, "mask is empty"),
        ({"mask": np.ones((3, 3))}, "mask has shape"),
        ({"model": "rigid", "regularizer": "tv"}, "is for deformations"),
        ({"match": "information", "method": "convex"}, "matches brightness"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        nv.register(MOVING, MOVING[::-1], **options)


def test_a_warm_start_spares_the_search_and_changes_nothing():
    first = reference(field_of(MAPS["rigid"], SHAPE))
    cold = list(nv.register.iterate(first, MOVING, model="rigid"))
    warm = list(nv.register.iterate(first, MOVING, model="rigid", warm_start=cold[-1].result()))
    assert ["Searching" in {step.stage for step in run} for run in (cold, warm)] == [True, False]
    np.testing.assert_array_equal(warm[-1].result().matrix, cold[-1].result().matrix)


def test_small_labels_keep_their_ids_and_sparse_photons_are_no_labels(rng):
    labels = np.zeros(SHAPE, np.uint16)
    labels[2::9, 3::9] = np.arange(1, 133).reshape(11, 12)
    labels, field = (
        ndimage.grey_dilation(labels, footprint=[[0, 1, 0], [1, 1, 1], [0, 1, 0]]),
        np.full((2, *SHAPE), 0.4),
    )
    assert set(np.unique(nv.warp(labels, field))) <= set(np.unique(labels))
    photons = np.uint16((rng.random(SHAPE) < 0.03) * rng.integers(50, 200, SHAPE))
    assert nv.warp(photons, field).dtype == np.float32
