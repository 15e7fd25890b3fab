"""A weighted median in which neighbours count that look like the pixel (Sun et al., 2010)."""

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel
from napari_variational.kernels.pointers import at, like
from napari_variational.kernels.threads import parallel_map
from napari_variational.kernels.wavefront import row_strips

_CHUNK = 64
_HALVINGS = 8


def guided_median(
    field: Array, guide: Array, votes: Array, offsets: Array, least_range: float
) -> Array:
    """Filter each component of ``field`` over the neighbours at ``offsets`` ``(count, axes)``.

    A neighbour weighs ``votes / (1 + difference in guide ** 2) ** 2``. Where the neighbours span
    less than ``least_range``, the field stays. The median is found to 1/512 of their range.
    """
    reach = np.abs(offsets).max(axis=0)
    padded = np.pad(
        np.concatenate([field, guide[None], votes[None]], dtype=field.dtype),
        [(0, 0), *((r, r) for r in reach)],
        "edge",
    )
    places = np.asarray(np.ravel_multi_index(tuple((offsets + reach).T), padded.shape[1:]))
    centre = int(np.ravel_multi_index(tuple(reach), padded.shape[1:]))
    result, source = np.empty_like(padded[:-2]), padded.reshape(len(padded), -1)

    def run(span: tuple[int, int]) -> None:
        scratch = np.empty((len(places) + 4) * _CHUNK, field.dtype)
        _filter(source, places, centre, least_range, result.reshape(-1), scratch, span)

    parallel_map(run, row_strips(source.shape[1] - 2 * centre, result.size * len(places)))
    return np.ascontiguousarray(result[(slice(None), *map(slice, field.shape[1:]))])


@kernel
def _filter(
    source: Array,
    places: Array,
    centre: int,
    least_range: float,
    result: Array,
    scratch: Array,
    span: tuple[int, int],
) -> None:
    """Bisect on the value, for many pixels at once."""
    size, parts = source.shape[1], len(source) - 2
    low, high, half = at(scratch, 0), at(scratch, _CHUNK), at(scratch, 2 * _CHUNK)
    below, weights = at(scratch, 3 * _CHUNK), at(scratch, 4 * _CHUNK)
    zero, one, middle = like(low[0], 0), like(low[0], 1), like(low[0], 0.5)
    for start in range(span[0], span[1], _CHUNK):
        count = min(_CHUNK, span[1] - start)
        own = at(source, parts * size + start + centre)
        for j in range(count):
            half[j] = zero
        for k in range(len(places)):
            guide, weight = at(source, parts * size + start + places[k]), at(weights, k * _CHUNK)
            for j in range(count):
                unlike = one + (guide[j] - own[j]) * (guide[j] - own[j])
                weight[j] = guide[size + j] / (unlike * unlike)
                half[j] += middle * weight[j]
        for part in range(parts):
            here, out = at(source, part * size + start + centre), at(result, part * size + start)
            for j in range(count):
                low[j] = high[j] = here[j]
            for k in range(len(places)):
                values = at(source, part * size + start + places[k])
                for j in range(count):
                    a, b, value = low[j], high[j], values[j]
                    low[j], high[j] = value if value < a else a, value if value > b else b
            for j in range(count):
                high[j] -= low[j]
                out[j] = high[j]
            for _ in range(_HALVINGS):
                for j in range(count):
                    high[j] *= middle
                    below[j] = zero
                for k in range(len(places)):
                    values = at(source, part * size + start + places[k])
                    weight = at(weights, k * _CHUNK)
                    for j in range(count):
                        share = weight[j]
                        below[j] += share if values[j] < low[j] + high[j] else zero
                for j in range(count):
                    low[j] += high[j] if below[j] < half[j] else zero
            for j in range(count):
                out[j] = low[j] + middle * high[j] if out[j] >= least_range else here[j]
