import itertools

import cvxpy as cp
import numpy as np
import oracle
import pytest
from scipy import ndimage

import napari_variational as nv
from napari_variational.samples.seeded import triple_junction


def boundary_length(shares, space, relaxation, prices, label_weights, spacing=None):
    """An expression and its constraints. "tight" is stated by its flows between pairs."""
    steps, labels = oracle.differences(space, spacing), range(len(shares))
    slopes = [cp.vstack([d @ u for d in steps]) for u in shares]
    if relaxation != "tight":
        lengths = [w / 2 * cp.norm(s, axis=0) for w, s in zip(label_weights, slopes, strict=True)]
        return prices.ravel() @ sum(lengths), []
    flows = {pair: cp.Variable(slopes[0].shape) for pair in itertools.combinations(labels, 2)}
    lengths = [np.mean(label_weights[[a, b]]) * cp.norm(v, axis=0) for (a, b), v in flows.items()]
    net = [sum(((a == k) - (b == k)) * v for (a, b), v in flows.items()) for k in labels]
    return prices.ravel() @ sum(lengths), [n == s for n, s in zip(net[1:], slopes[1:], strict=True)]


@pytest.mark.parametrize("space", [(7, 8), (3, 4, 5)])
@pytest.mark.parametrize(("relaxation", "count"), [("two-label", 2), ("simple", 4), ("tight", 4)])
def test_the_bound_and_the_energy_match_cvxpy(rng, space, relaxation, count):
    costs, prices = rng.uniform(0, 3, (count, *space)), rng.uniform(0.5, 2, space)
    weights, spacing = rng.uniform(0.5, 2, count), rng.uniform(1, 2, len(space))
    seeds = np.zeros(space, int)
    seeds.flat[[3, 20]] = 1, 2
    result = nv.segment(
        np.zeros(space), seeds, 0.4, costs=costs, relaxation=relaxation, boundary_costs=prices,
        label_weights=weights, spacing=spacing, tol=2e-5,
    )  # fmt: skip
    excess = ((costs - costs.min(axis=0)) * (seeds == 0)).reshape(count, -1)

    def least(constraints_of):
        u = cp.Variable(excess.shape, nonneg=True)
        length, flows = boundary_length(list(u), space, relaxation, prices, weights, spacing)
        constraints = [cp.sum(u, axis=0) == 1, *flows, *constraints_of(u)]
        return oracle.minimise(0.4 * length + cp.sum(cp.multiply(u, excess)), constraints)

    relaxed = least(lambda u: [u[0, 3] == 1, u[1, 20] == 1])
    assert relaxed * (1 - 3e-5) <= result.lower_bound <= relaxed * (1 + 1e-6)
    assert result.history[-1].energy == pytest.approx(relaxed, rel=3e-5)
    rounded = least(lambda u: [u[result.labels.ravel() - 1, np.arange(seeds.size)] == 1])
    assert result.energy == pytest.approx(rounded, rel=3e-5)
    assert result.suboptimality == pytest.approx(rounded / relaxed - 1, abs=1e-4)
    np.testing.assert_allclose(result.assignment.sum(axis=0), 1, atol=1e-6)


def test_on_a_line_the_labels_are_the_best_of_all_partitions(rng):
    signal, means = rng.uniform(0, 2, 8), np.array([0.0, 1, 2])
    partitions = np.array(list(itertools.product(range(3), repeat=8)))
    energies = (
        0.3 * (np.diff(partitions) != 0).sum(1) + ((signal - means[partitions]) ** 2).sum(1) / 2
    )
    result = nv.segment(signal, weight=0.3, means=means)
    np.testing.assert_array_equal(result.labels - 1, partitions[energies.argmin()])
    assert result.suboptimality < 1e-3


def test_both_relaxations_reduce_to_the_two_label_form(rng):
    image = rng.normal(size=(20, 30)).cumsum(axis=1)
    direct, *others = (
        nv.segment(image, n_labels=2, relaxation=name, label_weights=(1, 3), tol=1e-4)
        for name in ("auto", "simple", "tight")
    )
    assert direct.parameters["relaxation"] == "two-label"
    for other in others:
        assert other.lower_bound == pytest.approx(direct.lower_bound, rel=2e-4)


def test_only_the_tight_relaxation_resolves_the_triple_junction():
    (image, *_), (seeds, *_) = triple_junction()
    simple, tight = (nv.segment(image, seeds, relaxation=name) for name in ("simple", "tight"))
    y, x = np.indices(image.shape) - 99.5
    # Forward differences blur any slanted boundary, so count where all three labels are mixed.
    mixed = [np.count_nonzero(r.assignment.min(axis=0) > 0.05) for r in (simple, tight)]
    assert mixed[1] < 100 < 500 < mixed[0]
    assert tight.assignment.max(axis=0)[seeds == 0].mean() > 0.96
    assert tight.lower_bound > 1.005 * simple.lower_bound
    ring = (np.hypot(y, x) > 20) & (np.hypot(y, x) < 50)
    angles = 360 * np.bincount(tight.labels[ring])[1:] / ring.sum()
    np.testing.assert_allclose(angles, 120, atol=5)


def test_a_dearer_outline_removes_a_disc_where_the_closed_form_says():
    disc = np.hypot(*(np.indices((48, 48)) - 23.5)) < 12
    critical = 0.5 * 12 / 2  # area * cost = weight * perimeter
    for factor, survives in ((0.8, True), (1.2, False)):
        weights = (1, 2 * factor - 1)
        labels = nv.segment(disc, weight=critical, means=(0, 1), label_weights=weights).labels
        assert (labels[24, 24] == 2) == survives


def test_edges_draw_the_boundary_to_them():
    image = np.tile(np.arange(40) >= 27, (20, 1))
    seeds = np.zeros(image.shape, int)
    seeds[:, 0], seeds[:, -1] = 1, 2
    result = nv.segment(image, seeds, costs=np.zeros((2, 20, 40)), edges=0.9)
    assert np.abs(np.sum(result.labels == 1, axis=1) - 27).max() <= 1


def test_refined_means_are_those_of_their_regions(rng):
    disc = np.hypot(*(np.indices((64, 64)) - 32)) < 16
    image = disc + rng.normal(0, 0.5, disc.shape)
    plain, refined = (nv.segment(image, means=(-0.2, 0.8), refine_means=f) for f in (False, True))
    own = [np.average(image, weights=shares) for shares in refined.assignment]
    np.testing.assert_allclose(refined.parameters["means"], own, atol=0.01)
    np.testing.assert_allclose(own, [0, 1], atol=0.06)
    assert np.abs(np.subtract(plain.parameters["means"], [0, 1])).max() > 0.1
    assert np.mean((refined.labels == 2) == disc) > 0.985


def test_probabilities_are_costs_of_minus_their_logarithm(rng):
    truth = np.repeat([[0, 1, 2]], 12, axis=1).repeat(30, axis=0)
    odds = np.exp(2 * np.eye(3)[:, truth] + rng.normal(size=(3, *truth.shape)))
    first = nv.segment(truth, probabilities=odds / odds.sum(axis=0))
    second = nv.segment(truth, costs=-np.log(odds))
    assert first.lower_bound == pytest.approx(second.lower_bound, rel=2e-3)
    assert np.mean(first.labels - 1 == truth) > 0.98 > 0.9 > np.mean(odds.argmax(0) == truth)
    overruled = odds.argmax(0) != first.labels - 1
    assert first.uncertainty[overruled].min() > 0.4 > first.uncertainty[~overruled].mean()
    exact = nv.segment(truth, weight=0, probabilities=odds)
    np.testing.assert_array_equal(exact.labels - 1, odds.argmax(0))


def test_few_noisy_spots_make_a_class_of_their_own(rng):
    spots = ndimage.distance_transform_edt(rng.random((160, 160)) > 1e-3) < 4
    image = ndimage.gaussian_filter(1.0 * spots, 0.7) + rng.normal(0, 0.2, spots.shape)
    found = nv.segment(image, n_labels=2).labels == 2
    assert (found & spots).sum() > 0.9 * (found | spots).sum()


@pytest.mark.parametrize("options", [{"n_labels": 2}, {"means": (200, 260)}])
def test_a_hot_pixel_changes_nothing_around_it(options, rng):
    truth = ndimage.gaussian_filter(rng.normal(size=(60, 60)), 6) > 0
    image = (200 + 60 * truth + rng.normal(0, 15, truth.shape)).astype(np.uint16)
    image[30, 30] = 65535
    assert np.mean((nv.segment(image, **options).labels == 2) == truth) > 0.99
