import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_variational as nv
from napari_variational.algorithms import Algorithm
from napari_variational.algorithms.catalogue import find_algorithm
from napari_variational.arrays import memory

TRUTH = np.repeat([[1, 2, 3]], 11, axis=1).repeat(29, axis=0)
IMAGE = np.rint(40 * TRUTH - 20 + np.random.default_rng(0).normal(0, 4, TRUTH.shape))
SEEDS = np.zeros_like(TRUTH)
SEEDS[5:25, 5::11] = 1, 2, 3
WAYS = [{"seeds": SEEDS}, {"n_labels": 3}]


@given(
    dtype=st.sampled_from(["u1", "i2", ">u2", "f2", "f4", "f8"]),
    arrange=st.sampled_from([np.asfortranarray, lambda a: np.repeat(a, 2, axis=1)[:, ::2]]),
    way=st.sampled_from(WAYS),
)
def test_any_type_and_layout(dtype, arrange, way):
    image = arrange(IMAGE.astype(dtype))
    image.flags.writeable = False
    result = nv.segment(image, **{k: arrange(v) if k == "seeds" else v for k, v in way.items()})
    assert np.mean(result.labels == TRUTH) > 0.97
    assert result.assignment.dtype == (np.float64 if dtype == "f8" else np.float32)


@given(
    shape=st.lists(st.sampled_from([1, 2, 5, 13, 41]), min_size=1, max_size=3), flat=st.booleans()
)
def test_any_shape_keeps_its_seeds(shape, flat):
    shape[0] += 4
    image = np.random.default_rng(0).normal(size=shape) * (not flat)
    seeds = np.zeros(shape, int)
    seeds[0], seeds[-1] = 7, 300
    result = nv.segment(image, seeds)
    np.testing.assert_array_equal(result.labels[seeds > 0], seeds[seeds > 0])
    assert result.lower_bound <= result.energy < np.inf


@given(order=st.permutations(range(4)))
def test_axes_may_come_in_any_order(order):
    stack = np.stack([np.stack([IMAGE, -IMAGE]), np.stack([IMAGE, -IMAGE])[..., ::-1]])
    truth, rest = np.stack([TRUTH, TRUTH[:, ::-1]]), [a - (a > 1) for a in order if a != 1]
    axes = {"channel_axis": order.index(1), "batch_axes": order.index(0)}
    seeds = (truth * (SEEDS > 0)).transpose(rest)
    for way in ({"means": [(20, -20), (60, -60), (100, -100)]}, {"seeds": seeds}):
        labels = nv.segment(stack.transpose(order), **way, **axes).labels
        assert np.mean(labels == truth.transpose(rest)) > 0.97


@pytest.mark.parametrize("way", [*WAYS, {"n_labels": 3, "refine_means": True}])
def test_the_parameters_repeat_the_result(way):
    first = nv.segment(IMAGE, **way, strength=2)
    again = nv.segment(IMAGE, way.get("seeds"), **json.loads(json.dumps(first.parameters)))
    assert again.parameters == first.parameters
    np.testing.assert_array_equal(again.labels, first.labels)


@pytest.mark.parametrize("way", WAYS)
def test_missing_pixels_take_the_label_round_them_and_alpha_is_ignored(rng, way):
    image = np.dstack([IMAGE, IMAGE, IMAGE, rng.uniform(0, 1e4, IMAGE.shape)])
    image[10:16, 14:19], image[3, 3, 0] = np.nan, np.nan
    assert np.mean(nv.segment(image, **way, channel_axis=-1).labels == TRUTH) > 0.97


def test_seeds_may_cover_everything_and_an_image_may_be_constant(rng):
    seeds = rng.choice([7, 300], IMAGE.shape)
    np.testing.assert_array_equal(nv.segment(IMAGE, seeds).labels, seeds)
    np.testing.assert_array_equal(nv.segment(np.full((9, 9), 5), n_labels=3).labels, 1)


def test_seeds_constrain_given_means():
    seeds = np.zeros_like(SEEDS)
    seeds[10:13, 3:6] = 3
    labels = nv.segment(IMAGE, seeds, means=(20, 60, 100)).labels
    assert (labels[10:13, 3:6] == 3).all()
    assert np.mean(labels == TRUTH) > 0.97


def test_stopping_early_is_reported_and_can_be_carried_on():
    with pytest.warns(nv.ConvergenceWarning):
        short = nv.segment(IMAGE, SEEDS, max_iter=2)
    stopped = nv.segment(IMAGE, SEEDS, callback=lambda progress: progress.iterations > 0)
    early = next(nv.segment.iterate(IMAGE, SEEDS)).result()
    final = nv.segment(IMAGE, SEEDS)
    for result in (short, stopped, early):
        assert not result.converged
        assert result.lower_bound <= final.energy
    for start in (short, stopped, early, TRUTH):
        carried = nv.segment(IMAGE, SEEDS, warm_start=start)
        assert carried.lower_bound == pytest.approx(final.lower_bound, rel=2e-3)


def test_a_warm_start_with_dearer_boundaries_does_not_inflate_the_bound():
    options = {"n_labels": 3, "relaxation": "tight"}
    first = nv.segment(IMAGE, **options)
    cheap = {**options, "boundary_costs": np.where(TRUTH == 3, 1, 0.1)}
    warm, cold = nv.segment(IMAGE, **cheap, warm_start=first), nv.segment(IMAGE, **cheap)
    assert warm.lower_bound == pytest.approx(cold.lower_bound, rel=2e-3)


def test_an_algorithm_without_kernels_agrees():
    plain = Algorithm("plain", find_algorithm("chambolle-pock-1").start)
    ours, theirs = (nv.segment(IMAGE, SEEDS, algorithm=name) for name in ("auto", plain))
    assert theirs.lower_bound == pytest.approx(ours.lower_bound, rel=2e-3)
    assert theirs.energy == pytest.approx(ours.energy, rel=0.02)


@pytest.mark.parametrize("relaxation", ["simple", "tight"])
def test_memory_grows_linearly_with_the_labels(rng, relaxation):
    image, peaks = rng.normal(size=(64, 64)).cumsum(axis=1), []
    for count in (3, 16, 32):
        tracemalloc.start()
        nv.segment(image, means=np.linspace(-15, 15, count), relaxation=relaxation)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2.1 * peaks[1]


def test_more_labels_than_fit_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 1 << 28)
    with pytest.raises(ValueError, match=r"500 labels needs about .* GB.*fewer labels"):
        nv.segment.iterate(np.zeros((500, 500)), n_labels=500)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "no seeds and no n_labels"),
        ({"seeds": 0 * SEEDS}, "no seeds and no n_labels"),
        ({"seeds": SEEDS > 0}, "only one label"),
        ({"n_labels": 1}, "only one label"),
        ({"means": [3]}, "only one label"),
        ({"n_labels": 10**9}, "fewer labels"),
        ({"seeds": SEEDS.T}, "seeds must have shape"),
        ({"seeds": SEEDS / 2}, "whole numbers"),
        ({"seeds": -SEEDS}, "not be negative"),
        ({"seeds": SEEDS, "n_labels": 2}, "seeds gives 3 labels"),
        ({"seeds": SEEDS, "means": (1, 2)}, "ids 1 to 2"),
        ({"seeds": SEEDS, "refine_means": True}, "refine_means needs"),
        ({"seeds": SEEDS, "relaxation": "two-label"}, "there are 3 labels"),
        ({"seeds": SEEDS, "relaxation": "loose"}, "relaxation must be"),
        ({"seeds": SEEDS, "label_weights": (1, 2)}, "each of the 3 labels"),
        ({"seeds": SEEDS, "label_weights": (1, 2, 0)}, "more than 0"),
        ({"seeds": SEEDS, "edges": 2}, "edges must be 1 or less"),
        ({"seeds": SEEDS, "weight": -1}, "weight must be"),
        ({"seeds": SEEDS, "boundary_costs": -IMAGE}, "boundary_costs must not"),
        ({"seeds": SEEDS, "algorithm": "chambolle-pock-2"}, "does not fit"),
        ({"seeds": SEEDS, "warm_start": TRUTH.T}, "warm_start must have shape"),
        ({"means": [(1, 2), (3, 4)]}, r"shape \(labels, 1\)"),
        ({"means": (1, 2), "costs": [IMAGE, IMAGE]}, "Pass only one"),
        ({"costs": np.dstack([IMAGE, IMAGE])}, r"shape \(labels, 29, 33\)"),
        ({"probabilities": [IMAGE, -IMAGE]}, "not be negative"),
    ],
)
def test_bad_input_is_refused_before_any_work(options, words):
    with pytest.raises(ValueError, match=words):
        nv.segment.iterate(IMAGE, **options)


def test_a_batch_shares_its_means_and_reads_its_own_costs():
    stack, truth = np.dstack([IMAGE, IMAGE[:, ::-1]]), np.dstack([TRUTH, TRUTH[:, ::-1]])
    refined = nv.segment(stack, n_labels=3, refine_means=True, batch_axes=2)
    np.testing.assert_allclose(refined.parameters["means"], [20, 60, 100], atol=1)
    given = nv.segment(stack, costs=[abs(stack - mean) for mean in (20, 60, 100)], batch_axes=2)
    for result in (refined, given):
        np.testing.assert_array_equal(result.labels, truth)
