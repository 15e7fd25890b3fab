"""One call of `register`: check that it can be done, then align pair after pair."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from napari_variational._types import Array, Index, Work
from napari_variational.arrays.checks import least_dtype, result_dtype, value_range
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.values import Units
from napari_variational.core.run import ItemLoop, Outputs, Steps
from napari_variational.core.tracking import Solver
from napari_variational.core.warm import fingerprint
from napari_variational.estimation.survey import Survey
from napari_variational.fields.sampling import resize
from napari_variational.fields.warping import warp_item
from napari_variational.jobs.register.result import RegistrationResult
from napari_variational.motion.artefacts import (
    STRIPES_NOTE,
    striped_axes,
    treated_pair,
    without_stripes,
)
from napari_variational.motion.flow.settings import Settings
from napari_variational.motion.images import Frame, Pyramid, has_blank
from napari_variational.motion.linear import from_level, linear_part, mapped
from napari_variational.motion.placement import BLANK, with_places
from napari_variational.motion.registration.automatic import Automatic
from napari_variational.motion.registration.convex_model import WeightsProblem
from napari_variational.motion.registration.guesses import Guesses, Hints
from napari_variational.motion.registration.options import Options, convex_schedule, require_room
from napari_variational.motion.registration.stated import Alignment, Hybrid
from napari_variational.motion.registration.windows import Loosening, Windows, wanted_tolerances


class Registration(ItemLoop[RegistrationResult]):
    def __init__(
        self,
        arrays: tuple[Array, Array],
        layouts: tuple[Layout, Layout],
        guesses: Guesses,
        hints: Hints,
        options: Options,
        solver: Solver,
        warm_start: object,
        masking: bool | None,
    ) -> None:
        self.arrays, self.layouts, self.guesses, self.options = arrays, layouts, guesses, options
        self.geometry, self.hints, layout = guesses.geometry, hints, layouts[0]
        self.dtype = least_dtype(solver.tol)
        output = np.result_type(*map(result_dtype, arrays))
        require_room(layout, self.geometry, guesses.reach, options, self.dtype, output)
        solver.require_fit(lambda: _miniature(options.tv))
        self.parts = len(convex_schedule(self.geometry, guesses.reach, options))
        if options.method == "hybrid":
            self.parts += Settings().warps if options.tv else 1
        super().__init__(layout, solver, warm_start, self.parts, masking)
        self.outputs = {
            "displacement": np.zeros(layout.field_shape, output),
            "warped": np.zeros(layout.shape, result_dtype(arrays[1])),
        }
        self.alignment: Alignment | None = None
        self.loosening = Loosening()
        self.tracker.parameters = {
            **asdict(options),
            **guesses.parameters(options.model is not None),
            **layout.parameters,
            "mask_unusable": masking,
        }
        if hints.landmarks is not None:
            moving = mapped(from_level(self.geometry.ratios), hints.landmarks.moving.T).T
            self.tracker.parameters["landmarks"] = [
                points.tolist() for points in (hints.landmarks.reference, moving)
            ]
        self._surveys: list[Survey] = []
        self._matrices: dict[Index, Array] = {}
        self._doubts: dict[str, list[Index]] = {}

    def prepare(self) -> Steps:
        if self.masking or self.options.method == "hybrid":
            self._surveys = yield from self.survey(*zip(self.arrays, self.layouts, strict=True))

    def solve_item(self, index: Index) -> Steps:
        yield from self._align(index)
        self.draw(self.outputs, index, is_current=True)
        self.alignment = None

    def _align(self, index: Index) -> Steps:
        reference, moving = (
            a.items(b)[index] for a, b in zip(self.layouts, self.arrays, strict=True)
        )
        if self.masking:
            reference, moving = treated_pair((self._surveys[0], self._surveys[1]), (index, index))
        is_same = self._is_same(reference, moving)
        if self.hints.mask is not None:
            reference = np.where(self.hints.mask[index], reference, np.float32(np.nan))
        if is_blank := has_blank(reference, moving):
            self._doubts.setdefault(BLANK, []).append(index)
        if is_blank or is_same:
            self.tracker.skip(self.parts)
            yield self.tracker.report("Matching")
            return
        options = self.options
        if self.masking and options.model is not None:
            # Stripes that only one image has along an axis may be the specimen's, turned.
            axes = sorted(set(striped_axes(reference)) & set(striped_axes(moving)))
            reference, moving = without_stripes(reference, axes), without_stripes(moving, axes)
            if axes:
                self.tracker.note(STRIPES_NOTE)
        if options.method == "convex":  # the model takes intensities as they are
            units = [Units.spanning(*value_range(reference))] * 2
        else:
            units = [Units.spanning(*survey.range(index)) for survey in self._surveys]
        if options.mismatch is not None:
            options = replace(options, mismatch=options.mismatch / units[0].scale)
        pyramid = yield from self.tracker.busy(self._pyramid(reference, moving, units), "Preparing")
        checksum = self._checksum(reference, moving)
        earlier = self.earlier.get("searched", index, checksum)
        search = self.guesses.search(index)._replace(is_done=earlier is not None)
        method = Hybrid if options.method == "hybrid" else Alignment
        alignment = self.alignment = (method if options.model is None else Automatic)(
            pyramid, self.geometry, options, search, self.tracker
        )
        if isinstance(alignment, Automatic):
            alignment.landmarks, alignment.placement = self.hints.landmarks, earlier
            alignment.hides_stops = bool(self.masking)
        yield from alignment.steps()
        self.loosening = Loosening(*map(max, self.loosening, alignment.loosening))
        self.warm.put("searched", index, checksum, getattr(alignment, "placement", True))
        if alignment.matrix is not None:
            self._matrices[index] = from_level(self.geometry.ratios) @ alignment.matrix
        if alignment.doubt:
            self._doubts.setdefault(alignment.doubt, []).append(index)

    def _pyramid(self, reference: Array, moving: Array, units: list[Units]) -> Work[Pyramid]:
        geometry = self.geometry
        fixed = Frame.of(reference, units[0], geometry.spacing, self.dtype)
        yield
        other = Frame.of(moving, units[1], geometry.moving_spacing, self.dtype)
        yield
        return Pyramid(fixed, other.shrunk(geometry.ratios), geometry.spacing)

    def _checksum(self, *images: Array) -> object:
        """Of all that the search for the large motion depends on."""
        arrays = fingerprint(*images, self.guesses.initial, self.guesses.reach)
        marks = self.tracker.parameters.get("landmarks")
        return replace(self.options, weight=1.0), self.geometry, self.masking, arrays, marks

    def _is_same(self, reference: Array, moving: Array) -> bool:
        in_place = set(self.geometry.ratios) == {1} and not self.guesses.initial.any()
        in_place &= self.hints.landmarks is None
        return in_place and np.array_equal(reference, moving, equal_nan=True)

    def conclude(self) -> None:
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

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        displacement, warped = outputs["displacement"], outputs["warped"]
        if is_current and self.alignment is not None:
            motion = resize(self.alignment.motion(), self.geometry.space)
        else:
            motion = self.guesses.initial_motion(index)
        out = self.layouts[0].fields(displacement)[index]
        out[...] = self.geometry.to_displacement(motion.astype(out.dtype, copy=False))
        reference, moving = (replace(layout, alpha=False) for layout in self.layouts)
        image = moving.items(self.arrays[1])[index].astype(warped.dtype, copy=False)
        reference.items(warped)[index] = warp_item(image, out, "linear")

    def result(self, outputs: Outputs, summary: dict[str, Any]) -> RegistrationResult:
        doubts = tuple(with_places(text, places) for text, places in self._doubts.items())
        axes, displacements = len(self.geometry.space), self.layout.fields(outputs["displacement"])
        matrix = np.empty((*self.layout.batch_shape, axes + 1, axes + 1))
        for index in self.layout.indices():
            known = self._matrices.get(index)
            matrix[index] = linear_part(displacements[index]) if known is None else known
        fields: dict[str, Any] = {**outputs, **summary, "notes": (*doubts, *summary["notes"])}
        return RegistrationResult(**fields, matrix=matrix, matched=not doubts, _doubts=doubts)


def _miniature(tv: bool) -> WeightsProblem:
    image = np.eye(2)[None]
    windows = Windows(np.stack([image, -image], 1), np.eye(2), np.zeros((2, 2, 2)), (1.0, 1.0))
    return WeightsProblem(windows, wanted_tolerances(image, None, tv), 1.0, tv)
