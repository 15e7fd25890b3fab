import numpy as np
import pytest
from scipy import ndimage

import napari_variational as nv
from napari_variational.samples.seeded import touching_nuclei

Y, X = np.indices((60, 120))
PAIR = (np.hypot(Y - 20, X - 20) < 12) | (np.hypot(Y - 24, X - 40) < 11)
LONG = np.hypot((Y - 30) / 8, (X - 85) / 24) < 1


def result_of(mask, **options):
    return nv.segment(1.0 * mask, means=(0, 1), weight=0, **options)


def test_touching_objects_are_parted_and_specks_dropped():
    mask = PAIR | LONG
    mask[50:52, 50:52], mask[30, 85] = True, False  # a speck, and a pinhole
    result = result_of(mask)
    objects = result.objects(2)
    assert sorted(objects[[20, 24, 30], [20, 40, 80]]) == [1, 2, 3]
    np.testing.assert_array_equal(objects > 0, mask & (Y < 50))
    assert result.objects(2, min_size=0).max() == 4
    assert result.objects(2, split=False).max() == 2
    with pytest.raises(ValueError, match=r"id is 5, but the ids are \[1, 2\]"):
        result.objects(5)


def test_spacing_counts_and_frames_share_no_number():
    z, y, x = np.indices((16, 30, 30)) * np.reshape([3, 1, 1], (3, 1, 1, 1))
    across = (y - 15) ** 2 + (x - 15) ** 2
    balls = ((z - 13) ** 2 + across < 121) | ((z - 32) ** 2 + across < 121)
    assert result_of(balls, spacing=(3, 1, 1)).objects(2).max() == 2
    frames = result_of(np.stack([PAIR, PAIR & False, PAIR], axis=1), batch_axes=1).objects(2)
    assert [np.unique(frames[:, t]).tolist() for t in range(3)] == [[0, 1, 2], [0], [0, 3, 4]]


def test_a_class_may_be_empty_or_everywhere():
    result = result_of(PAIR & False)
    assert not result.objects(2).any()
    assert (result.objects(1) == 1).all()


def test_the_background_is_found_or_stated():
    crowd = (Y % 12 > 1) & (X % 12 > 1)  # the objects cover more than the ground
    assert result_of(crowd).background == 1
    assert result_of(crowd, background=2).background == 2
    with pytest.raises(ValueError, match="background is 3"):
        result_of(crowd, background=3)


def test_the_sample_is_counted():
    (image, *_), (seeds, *_) = touching_nuclei()
    result = nv.segment(image, seeds)
    assert ndimage.label(result.labels == 2)[1] < 75
    assert result.objects(2).max() == pytest.approx(90, abs=3)
