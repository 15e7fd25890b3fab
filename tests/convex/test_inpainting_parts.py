import numpy as np
import pytest
from laws import check_function, check_operator
from scipy import sparse

from napari_variational.convex import FixedValues, SquaredDistance
from napari_variational.convex.functions.simple import WithRidge
from napari_variational.convex.operators.frames import (
    BlockCosines,
    BlockSpectra,
    Curvelets,
    Framelets,
    touching_blocks,
)


@pytest.mark.parametrize("term", [SquaredDistance, FixedValues])
def test_ridge(term, rng):
    function = WithRidge(
        term(rng.normal(size=(4, 5)).astype(np.float32), known=rng.random((4, 5)) < 0.5), 0.3
    )
    check_function(function, (4, 5), rng)


@pytest.mark.parametrize("shape", [(2, 11), (2, 7, 3), (1, 1, 9), (1, 4, 5, 3)])
def test_framelets_and_cosines(shape, rng):
    blocks = touching_blocks(rng.random(shape[1:]) < 0.5, 4, 2)
    for operator in (Framelets(shape, 3), BlockCosines(shape, blocks)):
        check_operator(operator, rng)
        np.testing.assert_allclose(operator.apply(np.ones(shape)), 0, atol=1e-12)


def test_framelets_move_with_the_image():
    operator, spike = Framelets((1, 40, 40), 3), np.zeros((1, 40, 40))
    spike[0, 19, 19] = 1
    moved = operator.apply(np.roll(spike, 1, -1))
    np.testing.assert_allclose(moved, np.roll(operator.apply(spike), 1, -1), atol=1e-12)


@pytest.mark.parametrize("shape", [(2, 16, 24), (1, 16, 16, 16)])
def test_curvelets(shape, rng):
    check_operator(Curvelets(shape, 3), rng)


@pytest.mark.parametrize("block", [(4, 6), (3, 5), (2, 3, 4)])
def test_block_spectra_keep_lengths(block, rng):
    size, half = 3 * int(np.prod(block)), (3, *block[:-1], block[-1] // 2 + 1)
    placing = sparse.csc_array(sparse.eye(size))
    check_operator(BlockSpectra(placing, (2, 3, *block), rng.random(half)), rng)
    x = rng.normal(size=(2, size))
    spectra = BlockSpectra(placing, (2, 3, *block), np.ones(half)).apply(x)
    assert np.linalg.norm(spectra) == pytest.approx(np.linalg.norm(x))
