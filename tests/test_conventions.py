"""What every job makes of its arrays: their types, layouts, shapes, units, axes and gaps."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jobs import IDS, JOBS, METHODS, SERIES, WITH_SERIES, each, is_double, picture

import napari_variational as nv

TYPES = ["?", "u1", "i2", ">u2", "i8", "f2", ">f4", "f8", ">f8"]
LAYOUTS = {
    "fortran": np.asfortranarray,
    "strided": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "reversed": lambda array: array[::-1].copy()[::-1],
    "masked nowhere": np.ma.masked_array,
}

SMALL = ("scores", "drift", "matrices")  # of a series; they are float64, as a matrix is


def frozen(arrays):
    for array in arrays:
        array.flags.writeable = False
    return arrays


def reordered(case, answer, order, channel_axis=None):
    """The answer for the image transposed by ``order``, but for the order of its components."""
    if case.answer != "image" and channel_axis is not None:
        order = [axis - (axis > channel_axis) for axis in order if axis != channel_axis]
    if case.answer == "displacement":
        order = [0, *(axis + 1 for axis in order)]
    return answer.transpose(order)


@each(WITH_SERIES)
@given(dtype=st.sampled_from(TYPES))
def test_any_real_type_gives_the_same_values(case, dtype):
    image = picture() > 110 if dtype == "?" else picture().astype(dtype)
    result = case.run(frozen([np.asfortranarray(array) for array in case.arguments(image)]))
    small = "matrix", "landmark_residuals", *SMALL
    images = [value for name, value in vars(result).items() if name not in small]
    floats = [v for v in images if isinstance(v, np.ndarray) and v.dtype.kind == "f"]
    assert {array.dtype for array in floats} == {np.dtype("f8" if is_double(image) else "f4")}
    expected = case.solve(case.arguments(image.astype(float))) if dtype == "?" else case.expected
    unit = 1 / 200 if dtype == "?" and case.answer == "image" else 1
    case.assert_same(getattr(result, case.answer), expected, unit)
    if case.answer == "displacement":
        moving = np.asarray(case.arguments(image)[1], result.warped.dtype)
        warped = nv.warp(moving, result.displacement)
        np.testing.assert_array_equal(result.warped, warped)


@each(WITH_SERIES)
@pytest.mark.parametrize(("dtype", "a", "b"), [("i2", 350, -130), ("u2", 1, 60_000)])
def test_integers_near_the_ends_of_their_range_do_not_wrap(case, dtype, a, b):
    image = a * (picture() + b)
    np.testing.assert_array_equal(image.astype(dtype), image)
    found = case.solve(case.arguments(image.astype(dtype)))
    case.assert_same(found / a - b if case.answer == "image" else found, case.expected)


@each(WITH_SERIES)
@given(layout=st.sampled_from(list(LAYOUTS)))
def test_the_memory_layout_changes_nothing(case, layout):
    arrays = frozen([LAYOUTS[layout](array) for array in case.arguments()])
    np.testing.assert_array_equal(case.solve(arrays), case.expected)


@each(WITH_SERIES)
def test_lists_are_arrays(case):
    arrays = case.arguments(picture().astype(float))
    np.testing.assert_array_equal(case.solve([a.tolist() for a in arrays]), case.solve(arrays))


@each([*METHODS, SERIES])
@settings(max_examples=10)
@given(a=st.sampled_from([1e-25, 1e-9, 1 / 255, 257.0, 1e25]), b=st.integers(-5000, 5000))
@example(a=-1e30, b=10_000)
@example(a=1e-30, b=0)
def test_the_units_of_intensity(case, a, b):
    if "poisson" in case.options.values():  # photons are counted from zero
        a, b = abs(a), 0
    if "n_labels" in case.options:  # the ids go from dark to bright
        a = abs(a)
    found = case.solve(case.arguments((a * (picture().astype(float) + b)).astype(np.float32)))
    case.assert_same(found / a - b if case.answer == "image" else found, case.expected)


@each(WITH_SERIES)
@pytest.mark.parametrize(("a", "b"), [(1e-60, 0), (1e58, 1e9)])
def test_double_precision_reaches_further(case, a, b):
    found = case.solve(case.arguments(a * (picture().astype(float) + b)))
    case.assert_same(found / a - b if case.answer == "image" else found, case.expected)


@each([*METHODS, SERIES])
@settings(max_examples=10)
@given(
    shape=st.tuples(st.sampled_from([23, 24, 31]), st.sampled_from([29, 32, 37])),
    unit=st.sampled_from([1e-12, 0.3, 1e12]),
)
def test_transposing_and_the_unit_of_length_change_nothing(case, shape, unit):
    arrays = case.arguments(picture(shape))
    expected = reordered(case, case.solve(arrays, spacing=(1, 2)), (1, 0))
    found = case.solve([array.T for array in arrays], spacing=(2 * unit, unit))
    case.assert_same(found[::-1] if case.answer == "displacement" else found, expected)


@each(WITH_SERIES)
@settings(max_examples=15)
@given(shape=st.lists(st.sampled_from([1, 2, 5, 7]), min_size=1, max_size=3))
def test_any_shape_gives_a_finite_answer_on_its_grid(case, shape):
    shape = (shape[0] + 4 * (case.name == "segment"), *shape[1:])  # room for two seeds
    arrays = case.arguments(picture(shape))
    found = case.solve(arrays)
    grid = tuple(n * case.options.get("factor", 1) for n in shape)
    assert found.shape == ((len(shape), *grid) if case.answer == "displacement" else grid)
    assert np.isfinite(found).all()


@each(JOBS)
def test_axes_come_in_any_order_and_each_slice_is_solved_alone(case):
    # Two batch axes, channels, rows and columns.
    stack = np.reshape([picture((13, 14), n) * (1 + n // 2) for n in range(4)], (2, 1, 2, 13, 14))
    result = case.run(case.arguments(stack, 2, (0, 1)), batch_axes=(0, 1), channel_axis=2)
    answer, order = getattr(result, case.answer), (3, 2, 0, 4, 1)
    mixed = case.arguments(stack.transpose(order), 1, (2, 4))
    found = case.solve(mixed, batch_axes=[-1, -3], channel_axis=-4)
    np.testing.assert_array_equal(found, reordered(case, answer, order, 2))
    alone = {**result.parameters, "batch_axes": None, "channel_axis": 0}
    for index in range(2):
        found = case.solve(case.arguments(stack[index, 0], 0), **alone)
        part = answer[:, index, 0] if case.answer == "displacement" else answer[index, 0]
        np.testing.assert_array_equal(found, part)


@each(WITH_SERIES, but=["reconstruct"])  # coefficients have no opacity
def test_alpha_has_no_say_and_passes_through(case, rng):
    shape = (29, 31) if case.name == "stabilize" else (13, 14)  # it leaves tiny frames in place
    colours = np.dstack([picture(shape, seed) for seed in range(3)]).astype(np.uint8)
    rgba = np.dstack([colours, rng.integers(0, 256, shape, np.uint8)])
    found = case.solve(case.arguments(rgba, 2), channel_axis=-1)
    stains = case.solve(case.arguments(rgba, 2), channel_axis=-1, alpha=False)
    assert (stains != found).any()
    if case.answer == "image":
        blocks = np.ones((case.options.get("factor", 1),) * 2)
        np.testing.assert_array_equal(found[..., 3], np.kron(rgba[..., 3], blocks))
        found = found[..., :3]
    np.testing.assert_array_equal(found, case.solve(case.arguments(colours, 2), channel_axis=2))


@each(JOBS)
@pytest.mark.parametrize("channels", [3, 4])
def test_colour_without_a_channel_axis_warns_at_the_callers_line(case, channels):
    arrays = case.arguments(picture((8, 8, channels)))
    for form in (case.job, case.job.iterate):
        with pytest.warns(UserWarning, match="channel_axis") as caught:
            form(*arrays, **case.options, callback=lambda _: True)
        assert [warning.filename for warning in caught] == [__file__]


@each([*METHODS, SERIES])
def test_nan_and_masked_elements_are_missing_and_do_not_spread(case):
    first, *others = case.arguments()
    missing = np.zeros(first.shape, bool)
    missing[8, 9] = missing[-1, -1] = True
    holed = [np.where(missing, np.nan, first), *others]
    found = case.solve(holed)
    assert np.isfinite(found).all()
    # On so few pixels an automatic weight scatters, which is not the hole spreading.
    case.assert_alike(case.solve(holed, **case.usual.parameters), case.expected)
    masked = np.ma.masked_array(np.where(missing, 1e9, first), missing)
    np.testing.assert_array_equal(case.solve([masked, *others]), found)


@each(WITH_SERIES)
def test_an_image_may_be_nearly_all_missing(case, rng):
    first, *others = case.arguments(picture((20, 21)))
    sparse = np.where(rng.random(first.shape) < 0.97, np.nan, first)
    assert np.isfinite(case.solve([sparse, *others])).all()


@each(WITH_SERIES)
def test_every_other_column_may_be_missing(case):
    # Large enough for every estimate of the noise, none of which finds a whole patch.
    first, *others = case.arguments(picture((100, 102)))
    first = np.where(np.arange(102) % 2, np.nan, first)
    assert np.isfinite(case.solve([first, *others], tol=0.05)).all()


@each(WITH_SERIES, but=["reconstruct"])
def test_a_slice_or_channel_of_nan_stays_nan_and_spoils_no_other(case):
    stack = np.reshape([picture((13, 14), seed) for seed in range(6)], (3, 2, 13, 14))
    stack[1] = stack[2, 0] = np.nan
    found = case.solve(case.arguments(stack, 1, (0,)), batch_axes=0, channel_axis=1)
    lost = np.isnan(stack[..., :1, :1]) if case.answer == "image" else False
    np.testing.assert_array_equal(np.isnan(found), np.broadcast_to(lost, found.shape))


@each([*METHODS, SERIES])
def test_a_constant_image(case):
    result = case.run(case.arguments(np.full((23, 29), 7, np.float32)))
    found = getattr(result, case.answer)
    assert result.converged
    if case.answer == "labels":
        assert set(np.unique(found)) == ({1} if "n_labels" in case.options else set(IDS))
    else:
        rounding = 1e-5 * (case.name == "reconstruct")
        np.testing.assert_allclose(found, 7 * (case.answer == "image"), rtol=0, atol=rounding)


@each(JOBS, but=["reconstruct"])  # it has no weight
def test_more_weight_is_smoother(case):
    arrays = case.arguments()
    if case.answer == "displacement":
        arrays[1] = np.hstack([arrays[1][:, :15], picture(seed=1)[:, 15:]])  # only half moves
    way = {"n_labels": 3} if case.name == "segment" else {}
    arrays = arrays[: 1 if way else None]
    answers = [case.solve(arrays, weight=weight, **way) for weight in (0.3, 3, 30)]
    roughness = [np.abs(np.diff(answer.astype(float))).sum() for answer in answers]
    assert roughness[0] > roughness[1] > roughness[2]
