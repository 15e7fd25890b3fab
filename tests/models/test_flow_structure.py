"""What is no motion must not move optical flow."""

import numpy as np
import pytest
from scenes import bend, cells, film, middle, miss, noisy, view

import napari_variational as nv

SHAPE = (96, 104)
SCENE, TRUTH = cells((140, 140)), bend(SHAPE, 1.5) + np.reshape([2, -3], (2, 1, 1))
Y, X = np.indices(SHAPE)
COLUMNS = np.random.default_rng(3).normal(0, 0.2, SHAPE[1])
FLAWS = {
    "vignette": lambda image, _: (image + 3) * np.exp(-((Y - 48) ** 2 + (X - 52) ** 2) / 9000),
    "debris": lambda image, t: image + 20 * np.exp(-((Y - 30 - 20 * t) ** 2 + (X - 40) ** 2) / 18),
    "bands": lambda image, t: image + 0.15 * np.sin(Y / 3 + 2 * t),
    "columns": lambda image, _: image + COLUMNS,
    "activity": lambda image, t: image * (1 + 4 * cells(SHAPE, 10 + t, 10)),
}


@pytest.mark.parametrize("job", [nv.optical_flow, nv.register])
@pytest.mark.parametrize("flaw", FLAWS)
def test_flaws_do_not_move_it(job, flaw):
    pair = view(SCENE, TRUTH), middle(SCENE, SHAPE)
    result = job(*(noisy(FLAWS[flaw](image, t), 0.01, t) for t, image in enumerate(pair)))
    assert miss(result.displacement, TRUTH) < 0.35


def test_a_series_is_followed_far_from_its_reference_frame():
    shifts = np.arange(10)[:, None] * [4, 3]
    result = nv.optical_flow(film(shifts, SHAPE), time_axis=0, reference_frame=0)
    assert np.abs(result.displacement[:, 9, 5:50, 5:50].T - shifts[9]).mean() < 0.2


def test_a_dark_frame_is_in_doubt():
    result = nv.optical_flow(noisy(middle(SCENE, SHAPE)), noisy(np.zeros(SHAPE), seed=2))
    assert "cannot be trusted" in result.notes[0]
