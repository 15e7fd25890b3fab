"""One call of `register`: check that it can be done, then align pair after pair."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from napari_variational._arrays import result_dtype, value_range
from napari_variational._types import Array, Index
from napari_variational.fields.pyramids import resize
from napari_variational.fields.warping import warp_item
from napari_variational.models.flow.settings import Settings
from napari_variational.models.inputs import least_dtype
from napari_variational.models.layout import Layout
from napari_variational.models.motion import has_blank
from napari_variational.models.noise import supported_range
from napari_variational.models.registration.alignment import Alignment
from napari_variational.models.registration.energy import WeightsProblem, Windows
from napari_variational.models.registration.guesses import Guesses
from napari_variational.models.registration.hybrid import Hybrid
from napari_variational.models.registration.images import Images
from napari_variational.models.registration.options import Options, convex_schedule
from napari_variational.models.registration.result import RegistrationResult
from napari_variational.models.registration.sizes import require_room
from napari_variational.models.registration.tolerances import Loosening, wanted_tolerances
from napari_variational.models.results import Progress
from napari_variational.models.tracking import Solver, Tracker
from napari_variational.models.units import Units
from napari_variational.models.warm import fingerprint, kept_by


@dataclass
class _Warm:
    """What a result keeps for a warm start: a checksum of each search that it has finished."""

    searched: dict[Index, object] = field(default_factory=dict)


class Registration:
    def __init__(
        self,
        arrays: tuple[Array, Array],
        layouts: tuple[Layout, Layout],
        guesses: Guesses,
        options: Options,
        solver: Solver,
        warm_start: object,
    ) -> None:
        self.arrays, self.layouts, self.guesses, self.options = arrays, layouts, guesses, options
        self.geometry, layout = guesses.geometry, layouts[0]
        self.dtype = least_dtype(solver.tol)
        output = np.result_type(*map(result_dtype, arrays))
        require_room(layout, self.geometry, guesses.reach, options, self.dtype, output)
        solver.require_fit(lambda: _miniature(options.tv))
        self.earlier, self.warm = kept_by(warm_start, _Warm), _Warm()
        self.displacement = np.zeros(layout.field_shape, output)
        self.warped = np.zeros(layout.shape, result_dtype(arrays[1]))
        self.pending = list(layout.indices())[::-1]
        self.alignment: Alignment | None = None
        self.loosening = Loosening()
        self.parts = len(convex_schedule(self.geometry, guesses.reach, options))
        if options.method == "hybrid":
            self.parts += Settings().warps if options.tv else 1
        self.tracker = Tracker(solver, self.parts * len(self.pending), self._snapshot)
        self.tracker.parameters = {**asdict(options), **guesses.parameters, **layout.parameters}

    def steps(self) -> Iterator[Progress[RegistrationResult]]:
        while self.pending:
            yield from self._align(self.pending[-1])
            self._write(self.displacement, self.warped, self.pending[-1])
            self.pending.pop()
            self.alignment = None
        self._note_loosening()
        yield self.tracker.finish()

    def _align(self, index: Index) -> Iterator[Progress[RegistrationResult]]:
        reference, moving = (
            a.items(b)[index] for a, b in zip(self.layouts, self.arrays, strict=True)
        )
        if is_blank := has_blank(reference, moving):
            self.tracker.note("An image that is constant or wholly missing cannot be registered.")
        if is_blank or self._is_same(reference, moving):
            self.tracker.skip(self.parts)
            yield self.tracker.report("Matching")
            return
        options = self.options
        if options.method == "convex":  # the model takes intensities as they are
            units = [Units.spanning(*value_range(reference))] * 2
        else:
            units = [Units.spanning(*supported_range(i, i.ndim - 1)) for i in (reference, moving)]
        if options.mismatch is not None:
            options = replace(options, mismatch=options.mismatch / units[0].scale)
        preparing = Images.prepare(self.geometry, (reference, moving), units, self.dtype)
        images = yield from self.tracker.busy(preparing, "Preparing")
        checksum = self._checksum(reference, moving)
        is_done = self.earlier.searched.get(index) == checksum
        search = self.guesses.search(index)._replace(is_done=is_done)
        method = Hybrid if options.method == "hybrid" else Alignment
        self.alignment = method(images, options, search, self.tracker)
        yield from self.alignment.steps()
        self.loosening = Loosening(*map(max, self.loosening, self.alignment.loosening))
        self.warm.searched[index] = checksum

    def _checksum(self, *images: Array) -> object:
        """Of all that the search for the large motion depends on."""
        arrays = fingerprint(*images, self.guesses.initial, self.guesses.reach)
        return replace(self.options, weight=1.0), self.geometry, arrays

    def _is_same(self, reference: Array, moving: Array) -> bool:
        in_place = set(self.geometry.ratios) == {1} and not self.guesses.initial.any()
        return in_place and np.array_equal(reference, moving, equal_nan=True)

    def _note_loosening(self) -> None:
        growth, share = self.loosening
        if self.options.method == "hybrid" and self.options.mismatch is None:
            return  # the convex solve only gave a start, under bounds that the user did not set
        if growth > 1:
            self.tracker.note(
                "The images cannot match as closely as required, so the bound on the overall "
                f"mismatch was loosened by a factor of {growth:.3g}."
            )
        if share > 0:
            self.tracker.note(
                f"Up to {100 * share:.2g} % of the pixels have no close match in their search "
                "window, so their bounds were loosened."
            )

    def _write(self, displacement: Array, warped: Array, index: Index) -> None:
        if self.alignment is not None and index == self.pending[-1]:
            motion = resize(self.alignment.motion(), self.geometry.space)
        else:
            motion = self.guesses.initial_motion(index)
        out = self.layouts[0].fields(displacement)[index]
        out[...] = self.geometry.to_displacement(motion.astype(out.dtype, copy=False))
        reference, moving = (replace(layout, alpha=False) for layout in self.layouts)
        image = moving.items(self.arrays[1])[index].astype(warped.dtype, copy=False)
        reference.items(warped)[index] = warp_item(image, out, "linear")

    def _snapshot(self) -> RegistrationResult:
        displacement, warped = self.displacement, self.warped
        if not self.tracker.done:
            displacement, warped = displacement.copy(), warped.copy()
            for index in self.pending:
                self._write(displacement, warped, index)
        warm = _Warm(dict(self.warm.searched))
        summary = self.tracker.summary()
        return RegistrationResult(displacement=displacement, warped=warped, _warm=warm, **summary)


def _miniature(tv: bool) -> WeightsProblem:
    image = np.eye(2)[None]
    windows = Windows(np.stack([image, -image], 1), np.eye(2), np.zeros((2, 2, 2)), (1.0, 1.0))
    return WeightsProblem(windows, wanted_tolerances(image, None, tv), 1.0, tv)
