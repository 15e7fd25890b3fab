"""The plan of `optical_flow`, and its run: refine pair after pair."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np

from napari_variational._errors import Caution
from napari_variational._types import Array, Index, Window
from napari_variational.arrays.checks import least_dtype, result_dtype
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.memory import require_memory
from napari_variational.core.plan import Plan, fingerprint, listed_values, start_array
from napari_variational.core.results import Result
from napari_variational.core.run import Outputs, Run, Steps
from napari_variational.estimation.bad_pixels import CLIPPED
from napari_variational.estimation.survey import Survey
from napari_variational.fields.velocity import speeds
from napari_variational.fields.warping import warp_item
from napari_variational.motion.artefacts import treated_pair
from napari_variational.motion.camera import without_camera
from napari_variational.motion.flow.level import FlowLevel, brightness_change
from napari_variational.motion.flow.problem import LinearisedFlow
from napari_variational.motion.flow.refinement import FlowRefinement, refinement_bytes
from napari_variational.motion.flow.settings import QUALITIES, Settings, is_large_plane
from napari_variational.motion.images import Frame, has_blank
from napari_variational.motion.placement import listing
from napari_variational.motion.series import Pairs
from napari_variational.motion.speed import pair_speed

Pair = tuple[Array, Array]
AUTOMATIC = ("weight", "huber", "blur")
# A finished result for the same images and a similar weight has no use for coarse levels.
_SIMILAR_WEIGHT = 2.0
_WARM_SHRINK = 1.25
_IMAGES = ("warped", "illumination")  # made when they are first drawn, or read
_VOLUME_RATIO = 1.5  # volumes take long, and a denser pyramid gains them little

_SPEEDS = (
    " Speeds were measured where the images bore the motion out. A step of less than a pixel "
    "counted as rest unless a local score test on the two frames told it from noise."
)
_BLANK = Caution("An image that is constant or wholly missing shows no motion.")
_PERIODIC = Caution("The images repeat themselves, so a longer motion would fit as well.")


class _Deferred:
    """An array field that may be given as a function, which is called when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, result: object, value: Array | Callable[[], Array]) -> None:
        vars(result)[self._name] = value

    def __get__(self, result: object, owner: type | None = None) -> Array:
        if result is None:  # tells the dataclass that there is no default
            raise AttributeError(self._name)
        if callable(value := vars(result)[self._name]):
            value = vars(result)[self._name] = value()
        return np.asarray(value)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FlowResult(Result):
    """The `Result` of `optical_flow`.

    ``converged`` and ``gap`` describe the last linearised problem of each pair of images.
    For a single pair, ``warped`` and ``illumination`` may be computed when they are first read.

    Attributes
    ----------
    displacement : ndarray
        In pixels: ``moving[x + displacement[:, x]]`` matches ``reference[x]``. The first axis has
        one component for each spatial axis; the others are the reference's, without its channels.
    warped : ndarray
        The moving image, brought onto the reference.
    illumination : ndarray
        The change of brightness, in the images' units: ``warped`` is close to
        ``reference + illumination``.
    confidence : ndarray
        From 0 to 1, for each pixel of the displacement: how clearly the images' detail agrees under
        it. At 0, as on empty background, the motion was not measured but filled in.
    speed : ndarray or None
        For a series, from frame to frame: the length of the displacement over ``interval``, in
        the unit of ``spacing``. It is 0 where the motion cannot be told from noise, and NaN where
        the images do not show it, as in the last frame.
    table : dict of ndarray
        For such a series: the means over each of ``labels`` in each frame. See `fields.speeds`.
    """

    displacement: Array
    warped: _Deferred = _Deferred()
    illumination: _Deferred = _Deferred()
    confidence: Array
    speed: Array | None = None
    _labels: Array | None = None

    @cached_property
    def table(self) -> dict[str, Array]:
        return speeds(self, self._labels).table

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True, kw_only=True)
class FlowPlan(Plan):
    has_device = True

    weight: float | None
    huber: float | None
    blur: float | None
    quality: str
    strength: float
    illumination: bool
    match: str
    adaptive: bool
    reference_frame: int | None
    validated: tuple[str, ...] = ()  # the values that cross-validation chose
    interval: float | None
    time_unit: str | None
    first_frame: int = 0  # of a tile

    @property
    def has_speed(self) -> bool:
        return self.time_axis is not None and self.reference_frame is None

    def within(self, window: Window) -> Self:
        first = 0 if self.time_axis is None else window[self.time_axis].start
        return replace(super().within(window), first_frame=first)

    @property
    def needs_estimates(self) -> bool:
        return not self.adaptive and None in (self.weight, self.huber, self.blur)

    @property
    def parameters(self) -> dict[str, Any]:
        private = "first_frame", "validated"
        own = {name: value for name, value in self.own_values().items() if name not in private}
        return own | {"time_axis": self.time_axis} | super().parameters

    @cached_property
    def settings(self) -> Settings:
        axes, given = len(self.layout.space), {n: getattr(self, n) for n in AUTOMATIC}
        # A line is quick either way, and has too few neighbours to recover from a hasty step.
        quality = QUALITIES["accurate" if axes == 1 else self.quality]
        settings = quality.structure if self.match == "structure" else quality.settings
        if self.adaptive:
            settings = quality.large if is_large_plane(self.layout.space) else quality.adaptive
        if axes == 3:
            settings = replace(settings, ratio=max(settings.ratio, _VOLUME_RATIO))
        if not self.illumination:
            settings = replace(settings, illumination=0.0)
        return replace(settings, **{k: v for k, v in given.items() if v is not None})

    def describe(self) -> str:
        compared = "brightness" + ", with a field of illumination changes" * self.illumination
        if self.match == "structure":
            compared = "normalised gradients (Haber and Modersitzki 2006)"
        names = (*AUTOMATIC, "quality", "reference_frame")
        text = (
            "Motion was estimated by coarse-to-fine TV-L1 optical flow (Chambolle and Pock 2010) "
            f"on {compared} ({listed_values(**{name: getattr(self, name) for name in names})})."
        )
        if self.validated:
            text += f" Cross-validation chose the {listing(list(self.validated))}."
        if self.adaptive:
            text += (
                " The weight was lowered where the residuals were correlated with the image "
                "gradient, and the motion of areas that showed only noise was interpolated."
            )
        return text + _SPEEDS * self.has_speed


def matched_pair(
    plan: FlowPlan, surveys: Sequence[Survey], sources: tuple[Index, Index], images: Pair
) -> tuple[Pair, list[str]]:
    """The ``images`` without what must not be matched, and notes on that."""
    if plan.masking:
        images = treated_pair((surveys[0], surveys[-1]), sources)
    if not plan.settings.structure or _are_same(*images) or has_blank(*images):
        return images, []
    only_lines = not plan.masking or plan.quality == "fast"
    reference, moving, notes = without_camera(*images, plan.layout.spacing, only_lines)
    return (reference, moving), notes


def _are_same(reference: Array, moving: Array) -> bool:
    return all(  # a few pixels mostly tell
        np.array_equal(reference[..., ::step], moving[..., ::step], equal_nan=True)
        for step in (64, 1)
    )


class Flow(Run[FlowPlan, FlowResult]):
    lasting = ("choice",)
    resolving = "Choosing the smoothness"

    def __init__(self, plan: FlowPlan, arguments: Any) -> None:
        first, second, solver = arguments.reference, arguments.moving, plan.solver
        series = plan.layout, plan.time_axis, plan.reference_frame
        self.pairs = pairs = Pairs(first, first if second is None else second, *series)
        super().__init__(plan, arguments.warm_start, plan.settings.warps)
        shape, field_shape = self.layout.shape, self.layout.field_shape
        dtype = np.result_type(result_dtype(pairs.reference), result_dtype(pairs.moving))
        shapes = {"displacement": field_shape, "warped": shape, "illumination": shape}
        shapes |= dict.fromkeys(
            ["confidence", *["speed"] * plan.has_speed], self.layout.pixel_shape
        )
        outputs = sum(map(math.prod, shapes.values())) * dtype.itemsize
        require_memory(
            outputs
            + refinement_bytes(
                self.layout.item_shape, least_dtype(solver.tol), self.plan.settings.structure
            ),
            f"Optical flow on images of shape {shape}",
            "Work on a crop or on fewer frames, or solve the slices one by one with batch_axes.",
        )
        solver.require_fit(_miniature)
        start = start_array(arguments.warm_start, "displacement", field_shape)
        self.start = None if start is None else np.nan_to_num(start)
        self.outputs = {n: np.zeros(size, dtype) for n, size in shapes.items() if n not in _IMAGES}
        if plan.has_speed:
            self.outputs["speed"][...] = np.nan
        self._labels = arguments.labels
        self.refinement: FlowRefinement | None = None
        self._deferred: dict[str, Callable[[], Array]] = {}
        self._ready: dict[Index, tuple[Pair, list[str]]] = {}
        self._lost: list[Index] = []
        self._followed: set[Index] = set()

    def order(self) -> list[Index]:
        return self.pairs.order()

    def images(self) -> Iterable[tuple[Array, Layout]]:
        return [(image, self.layout) for image in self.pairs.arrays]

    def matched(self, index: Index) -> tuple[Pair, list[str]]:
        """As `matched_pair`. The first is kept, since the choice and the solve both need it."""
        if (pair := self._ready.pop(index, None)) is None:
            sources, images = self.pairs.sources(index), self.pairs.images(index)
            pair = matched_pair(self.plan, self.surveys, sources, images)
            if self.layout.item_count == 1 and self.plan.weight is None:
                self._ready[index] = pair
        return pair

    def prepare(self) -> Iterable[Any]:
        if self.plan.adaptive:  # nothing is estimated without them
            self.disregard(CLIPPED)
        return ()

    def solve_item(self, index: Index) -> Steps:
        yield from self._refine(index)
        if self.layout.item_count == 1 and self.plan.settings.structure and self.refinement:
            self._defer_images(index, self._draw_motion(self.outputs, index, self.refinement))
        else:
            self.draw(self.outputs, index, is_current=True)
        self.refinement = None
        if self.plan.has_speed and self.pairs.sources(index)[1] != index:
            self._measure_speed(index)

    def _measure_speed(self, index: Index) -> None:
        layout, outputs = self.layout, self.outputs
        frames = *self.pairs.images(index), layout.items(outputs["warped"])[index]
        displacement = layout.fields(outputs["displacement"])[index]
        confidence = self._confidence(outputs, index)
        length = pair_speed(frames, displacement, confidence, layout.spacing)
        layout.fields(outputs["speed"][None])[index] = length / (self.plan.interval or 1)

    def _refine(self, index: Index) -> Steps:
        (reference, moving), notes = self.matched(index)
        self._ready.clear()
        for note in notes:
            self.tracker.note(note)
        is_same, is_blank = _are_same(reference, moving), has_blank(reference, moving)
        if is_same or is_blank:
            if not is_same:
                self.tracker.note(_BLANK)
            is_last = self.plan.has_speed and self.pairs.sources(index)[1] == index
            self._confidence(self.outputs, index)[...] = not (is_blank or is_last)
            self.tracker.skip(self.plan.settings.warps)
            yield self.tracker.report("Matching")
            return
        checksum = [survey.key for survey in self.surveys] or fingerprint(reference, moving)
        weight, earlier = self.plan.settings.weight, self.earlier.get("weight", index, checksum)
        is_close = (
            earlier is not None and max(earlier / weight, weight / earlier) <= _SIMILAR_WEIGHT
        )
        self.refinement = FlowRefinement(
            reference,
            moving,
            self.layout.spacing,
            self.plan.settings,
            start=self._start(index),
            is_judged=True,
            coarsest=_WARM_SHRINK if is_close else None,
        )
        yield from self.refinement.steps(self.tracker, self.plan.solver)
        self.warm.put("weight", index, checksum, weight)
        if self.refinement.is_lost():
            self._lost.append(index)
        else:
            self._followed.add(index)
        if self.refinement.period < math.inf:
            self.tracker.note(_PERIODIC)

    def _start(self, index: Index) -> Array | None:
        """The user's guess; or in a series that drifts, the motion of the frame before."""
        if self.start is not None:
            return self.layout.fields(self.start)[index]
        if self.plan.settings.structure:
            for other in self.pairs.towards_reference(index):
                if other in self._followed:
                    return self.layout.fields(self.outputs["displacement"])[other]
        return None

    def doubts(self) -> Iterable[str]:
        if not self._lost:
            return ()
        first = [self.plan.first_frame * (a == self.plan.time_axis) for a in self.layout.batch_axes]
        lost = (tuple(map(operator.add, index, first)) for index in sorted(self._lost))
        where = listing(list(dict.fromkeys(map(self.pairs.name, lost))))
        return (
            f"The images have too little in common{where and f' at {where}'}, so that motion "
            "cannot be trusted. One may be dark or blurred, or the motion too large.",
        )

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        for name in {*_IMAGES} - {*outputs}:
            outputs[name] = np.zeros(self.layout.shape, outputs["displacement"].dtype)
        with_alpha = replace(self.layout, alpha=False)
        moving = with_alpha.items(self.pairs.moving)[self.pairs.sources(index)[1]]
        if is_current and (refinement := self.refinement) is not None:
            moving = _warped(moving, self._draw_motion(outputs, index, refinement))
            if self.plan.settings.structure:
                reference = self.pairs.images(index)[0]
                light = brightness_change(reference, moving[: len(reference)], self.layout.spacing)
            else:
                light = refinement.illumination()
            self.layout.items(outputs["illumination"])[index] = light
        with_alpha.items(outputs["warped"])[index] = moving

    def _draw_motion(self, outputs: Outputs, index: Index, refinement: FlowRefinement) -> Array:
        displacement = refinement.displacement().astype(outputs["displacement"].dtype, copy=False)
        self.layout.fields(outputs["displacement"])[index] = displacement
        if refinement.is_done:
            self._confidence(outputs, index)[...] = refinement.confidence()
        return displacement

    def _defer_images(self, index: Index, displacement: Array) -> None:
        """Leave what only some callers read until they do. The inputs may have changed by then."""
        layout, with_alpha = self.layout, replace(self.layout, alpha=False)
        reference = self.pairs.images(index)[0].copy()
        moving = with_alpha.items(self.pairs.moving)[index].copy()
        warp = cache(partial(_warped, moving, displacement))

        def warped() -> Array:
            image = np.empty(layout.shape, displacement.dtype)
            with_alpha.items(image)[index] = warp()
            return image

        def illumination() -> Array:
            image, after = np.zeros(layout.shape, warp().dtype), warp()[: len(reference)]
            layout.items(image)[index] = brightness_change(reference, after, layout.spacing)
            return image

        self._deferred = {"warped": warped, "illumination": illumination}

    def _confidence(self, outputs: Outputs, index: Index) -> Array:
        return np.asarray(self.layout.fields(outputs["confidence"][None])[index][0])

    def result(self, outputs: Outputs, summary: dict[str, Any]) -> FlowResult:
        parts: dict[str, Any] = outputs | self._deferred | summary
        return FlowResult(**parts, _labels=self._labels)


def _warped(moving: Array, displacement: Array) -> Array:
    return warp_item(moving.astype(displacement.dtype, copy=False), displacement, "auto")


def _miniature() -> LinearisedFlow:
    frame = Frame(np.eye(2, dtype=np.float32)[None], None)
    return FlowLevel(frame, frame, (1.0, 1.0), Settings()).linearise(
        np.zeros((3, 2, 2), np.float32)
    )
