"""One call of `register`: check that it can be done, then align pair after pair."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_variational._errors import Caution
from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Index
from napari_variational.arrays.checks import least_dtype, result_dtype, value_range
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.values import Units
from napari_variational.core.plan import fingerprint
from napari_variational.core.results import Result
from napari_variational.core.run import Outputs, Run, Steps
from napari_variational.fields.warping import resize, sample_at, warp_item
from napari_variational.motion.artefacts import treated_pair
from napari_variational.motion.flow.settings import Settings
from napari_variational.motion.images import Frame, Pyramid, has_blank
from napari_variational.motion.linear import from_level, linear_part
from napari_variational.motion.placement import BLANK, with_places
from napari_variational.motion.registration.automatic import Automatic
from napari_variational.motion.registration.convex_model import (
    Loosening,
    WeightsProblem,
    Windows,
    wanted_tolerances,
)
from napari_variational.motion.registration.plan import (
    Guesses,
    RegistrationPlan,
    convex_schedule,
    read_mask,
    require_room,
)
from napari_variational.motion.registration.stated import Pair, by_convex_model, by_hybrid


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RegistrationResult(Result):
    """The `Result` of `register`.

    ``converged`` and ``gap`` describe the last solve of each pair, at full resolution.

    Attributes
    ----------
    displacement : ndarray
        In pixels: ``moving[x + displacement[:, x]]`` matches ``reference[x]``, so it includes any
        change of pixel size. The first axis has one component for each spatial axis; the others
        are the reference's, without its channels, unless those were aligned to each other.
    warped : ndarray
        The moving image on the reference's grid, as `warp` gives it.
    matrix : ndarray
        The linear part of the displacement, of shape ``(*batch, ndim + 1, ndim + 1)``. It takes
        ``(*x, 1)`` of the reference to the place in ``moving``, in pixels, as
        `scipy.ndimage.affine_transform` expects.
    matched : bool
        Whether the match of every pair can be trusted. If not, the first note says why.
    landmark_residuals : ndarray
        Of shape ``(*batch, pairs)``: how far the displacement leaves each landmark of the
        reference from its partner, in pixels of ``moving``.
    landmark_outliers : ndarray of bool
        Of that shape: the pairs that were left out as misplaced. A warning names them.
    """

    displacement: Array
    warped: Array
    matrix: Array = field(default_factory=lambda: np.empty((0, 0)))
    matched: bool = True
    landmark_residuals: Array = field(default_factory=lambda: np.empty(0))
    landmark_outliers: Array = field(default_factory=lambda: np.empty(0, bool))


class Registration(Run[RegistrationPlan, RegistrationResult]):
    def __init__(self, plan: RegistrationPlan, arguments: Any) -> None:
        layout, solver, warm_start = plan.layout, plan.solver, arguments.warm_start
        self.arrays = arrays = arguments.reference, arguments.moving
        self.geometry, self.mask = plan.geometry, read_mask(arguments.mask, layout)
        other = replace(layout, shape=arrays[1].shape, spacing=plan.geometry.moving_spacing)
        self.layouts = layout, other
        hints = arguments.initial, warm_start, plan.max_displacement
        self.guesses = guesses = Guesses(layout, plan.geometry, *hints)
        self.dtype = least_dtype(solver.tol)
        output = np.result_type(*map(result_dtype, arrays))
        require_room(layout, self.geometry, guesses.reach, plan, self.dtype, output)
        solver.require_fit(lambda: _miniature(plan.tv))
        self.parts = len(convex_schedule(self.geometry, guesses.reach, plan))
        if plan.method == "hybrid":
            self.parts += Settings().warps if plan.tv else 1
        super().__init__(plan, warm_start, self.parts)
        self.outputs = {
            "displacement": np.zeros(layout.field_shape, output),
            "warped": np.zeros(layout.shape, result_dtype(arrays[1])),
        }
        self._pair: Pair | None = None  # that which is being aligned
        self.loosening = Loosening()
        self._matrices: dict[Index, Array] = {}
        self._outliers: dict[Index, Array] = {}
        self._doubts: dict[str, list[Index]] = {}

    def images(self) -> Iterable[tuple[Array, Layout]]:
        return zip(self.arrays, self.layouts, strict=True)

    def solve_item(self, index: Index) -> Steps:
        yield from self._align(index)
        self.draw(self.outputs, index, is_current=True)
        self._pair = None

    def _align(self, index: Index) -> Steps:
        reference, moving = (
            a.items(b)[index] for a, b in zip(self.layouts, self.arrays, strict=True)
        )
        is_same = self._is_same(reference, moving)
        if self.plan.masking:
            reference, moving = treated_pair((self.surveys[0], self.surveys[1]), (index, index))
            is_same = is_same or self._is_same(reference, moving)
        if self.mask is not None:
            reference = np.where(self.mask[index], reference, np.float32(np.nan))
        if is_blank := has_blank(reference, moving):
            self._doubts.setdefault(BLANK, []).append(index)
        if is_blank or is_same:
            self.tracker.skip(self.parts)
            yield self.tracker.report("Matching")
            return
        plan = self.plan
        if plan.method == "convex":  # the model takes intensities as they are
            units = [Units.spanning(*value_range(reference))] * 2
        else:
            units = [Units.spanning(*survey.range(index)) for survey in self.surveys]
        if plan.mismatch is not None:
            plan = replace(plan, mismatch=plan.mismatch / units[0].scale)
        yield self.tracker.report("Preparing")
        pyramid = self._pyramid(reference, moving, units)
        checksum = self._checksum(reference, moving)
        earlier = self.earlier.get("searched", index, checksum)
        search = self.guesses.search(index)._replace(is_done=earlier is not None)
        pair = self._pair = Pair(pyramid, plan, search, self.tracker)
        if plan.model is not None:
            outcome = yield from Automatic(pair, earlier).steps()
        else:
            outcome = yield from (by_hybrid if plan.method == "hybrid" else by_convex_model)(pair)
        self.loosening = Loosening(*map(max, self.loosening, pair.loosening))
        self.warm.put("searched", index, checksum, outcome.search or True)
        if outcome.is_outlier is not None:
            self._outliers[index] = outcome.is_outlier
        if outcome.matrix is not None:
            self._matrices[index] = from_level(self.geometry.ratios) @ outcome.matrix
        if outcome.doubt:
            self._doubts.setdefault(outcome.doubt, []).append(index)

    def _pyramid(self, reference: Array, moving: Array, units: list[Units]) -> Pyramid:
        geometry = self.geometry
        fixed = Frame.of(reference, units[0], geometry.spacing, self.dtype)
        checkpoint()
        other = Frame.of(moving, units[1], geometry.moving_spacing, self.dtype)
        checkpoint()
        return Pyramid(fixed, other.shrunk(geometry.ratios), geometry.spacing)

    def _checksum(self, *images: Array) -> object:
        """Of all that the search for the large motion depends on."""
        arrays = fingerprint(*images, self.guesses.initial, self.guesses.reach)
        return self.plan.energy, self.geometry, self.plan.masking, arrays

    def _is_same(self, reference: Array, moving: Array) -> bool:
        in_place = set(self.geometry.ratios) == {1} and not self.guesses.initial.any()
        in_place &= self.plan.landmarks is None
        return in_place and np.array_equal(reference, moving, equal_nan=True)

    def conclude(self) -> None:
        growth, share = self.loosening
        if self.plan.method == "hybrid" and self.plan.mismatch is None:
            return  # the convex solve only gave a start, under bounds that the user did not set
        if growth > 1:
            words = (
                "The images cannot match as closely as required, so the bound on the overall "
                f"mismatch was loosened by a factor of {growth:.3g}."
            )
            self.tracker.note(words if self.plan.mismatch is None else Caution(words))
        if share > 0:
            self.tracker.note(
                f"Up to {100 * share:.2g} % of the pixels have no close match in their search "
                "window, so their bounds were loosened."
            )

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        displacement, warped = outputs["displacement"], outputs["warped"]
        if is_current and self._pair is not None:
            motion = resize(self._pair.motion(), self.geometry.space)
        else:
            motion = self.guesses.initial_motion(index)
        out = self.layouts[0].fields(displacement)[index]
        out[...] = self.geometry.to_displacement(motion.astype(out.dtype, copy=False))
        reference, moving = (replace(layout, alpha=False) for layout in self.layouts)
        image = moving.items(self.arrays[1])[index].astype(warped.dtype, copy=False)
        reference.items(warped)[index] = warp_item(image, out, "auto")

    def doubts(self) -> Iterable[str]:
        return [with_places(text, places) for text, places in self._doubts.items()]

    def result(self, outputs: Outputs, summary: dict[str, Any]) -> RegistrationResult:
        axes, displacements = len(self.geometry.space), self.layout.fields(outputs["displacement"])
        matrix = np.empty((*self.layout.batch_shape, axes + 1, axes + 1))
        points, partners = np.reshape(self.plan.reported.get("landmarks", ()), (2, -1, axes))
        residuals = np.empty((*self.layout.batch_shape, len(points)))
        outliers = np.zeros(residuals.shape, bool)
        for index in self.layout.indices():
            if len(points):
                reached = points + sample_at(displacements[index], points.T).T
                residuals[index] = np.linalg.norm(partners - reached, axis=1)
                outliers[index] = self._outliers.get(index, False)
            known = self._matrices.get(index)
            matrix[index] = linear_part(displacements[index]) if known is None else known
        fields: dict[str, Any] = outputs | summary
        fields |= {"landmark_residuals": residuals, "landmark_outliers": outliers}
        return RegistrationResult(**fields, matrix=matrix, matched=not self._doubts)


def _miniature(tv: bool) -> WeightsProblem:
    image = np.eye(2)[None]
    windows = Windows(np.stack([image, -image], 1), np.eye(2), np.zeros((2, 2, 2)), (1.0, 1.0))
    return WeightsProblem(windows, wanted_tolerances(image, None, tv), 1.0, tv)
