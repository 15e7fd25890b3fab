"""`register`: its plan, which is a model to fit or else a stated energy."""

from dataclasses import replace

import numpy as np

from napari_variational._errors import InputError, InputTypeError
from napari_variational._types import Shape, Spacing
from napari_variational.arrays.checks import require_usable
from napari_variational.arrays.layout import Layout, layout_of, spatial_numbers
from napari_variational.core.job import Job
from napari_variational.core.results import Solver
from napari_variational.core.run import read_masking
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.declarations.motion import RegisterArguments
from napari_variational.motion.images import Geometry
from napari_variational.motion.registration.plan import Guesses, RegistrationPlan, read_landmarks
from napari_variational.motion.registration.run import Registration, RegistrationResult

_TOL = {"hybrid": 1e-3, "convex": 3e-3}
_STEP_TOL = 0.02  # pixels
_MAX_ITER = {"hybrid": 200, "convex": 10_000}


def draft(arguments: RegisterArguments) -> RegistrationPlan:
    a = _as_pair(arguments)
    first, second = (require_usable(name, getattr(a, name)) for name in ("reference", "moving"))
    layout = layout_of(a, first.shape, "reference")
    other = _moving_layout(layout, second.shape, a.moving_spacing)
    geometry = Geometry(layout.space, layout.spacing, other.space, other.spacing)
    model = _model(a)
    max_iter = a.max_iter or _MAX_ITER["convex" if a.regularizer == "tv" else a.method]
    solver = Solver.of(replace(a, max_iter=max_iter), _STEP_TOL if model else _TOL[a.method])
    is_usual = (a.method, a.regularizer) == ("hybrid", "smooth")
    stated = () if model else (a.weight, a.mismatch, None if is_usual else a.method)
    reach = _for_each_axis("max_displacement", a.max_displacement, layout, at_least=0)
    guesses = Guesses(layout, geometry, a.initial, None, reach)
    guesses.require_overlap()
    landmarks, reported = None, guesses.parameters(model is not None)
    if a.landmarks is not None:
        if model is None:
            raise InputError(
                "landmarks cannot be used with a stated energy. Leave out method, regularizer, "
                "match='gradient', mismatch, levels and algorithm."
            )
        landmarks = read_landmarks(a.landmarks, geometry)
        reported["landmarks"] = np.asarray(a.landmarks, float).tolist()
    if a.reference_channel is not None:
        own = layout_of(arguments, first.shape, "reference")
        reported |= {"reference_channel": a.reference_channel, **own.parameters}
    return RegistrationPlan.of(
        a,
        layout=layout,
        solver=solver,
        masking=read_masking(a.mask_unusable, solver, *stated),
        weight=a.weight or 1.0,
        match="intensity" if model is None and a.match == "auto" else a.match,
        model=model,
        geometry=geometry,
        max_displacement=reach,
        landmarks=landmarks,
        reported=reported,
    )


def _as_pair(a: RegisterArguments) -> RegisterArguments:
    """With ``reference_channel``, each channel is the moving image of a pair of its own."""
    if (channel := a.reference_channel) is None:
        if a.moving is None:
            raise InputTypeError("register() needs moving, or else reference_channel.")
        return a
    for name in ("moving", "landmarks", "initial"):
        if getattr(a, name) is not None:
            raise InputError(
                f"reference_channel aligns the channels of one image, so it takes no {name}."
                + " Give one image, and no other as its reference." * (name == "moving")
            )
    image = np.asarray(a.reference)
    layout = layout_of(a, image.shape, "reference")
    if (axis := layout.channel_axis) is None or layout.item_shape[0] < 2:
        raise InputError("reference_channel needs an image with channels, and its channel_axis.")
    if layout.alpha:
        raise InputError("The last channel counts as opacity. If it is a stain, pass alpha=False.")
    if channel >= image.shape[axis]:
        raise InputError(f"There is no channel {channel}, but 0 to {image.shape[axis] - 1}.")
    mask = a.mask
    if mask is not None and np.shape(mask) == layout.pixel_shape:
        mask = np.broadcast_to(np.expand_dims(mask, axis), image.shape)
    return replace(
        a,
        reference=np.broadcast_to(image.take([channel], axis), image.shape),
        moving=image,
        mask=mask,
        channel_axis=None,
        batch_axes=(*layout.batch_axes, axis),
        spacing=layout.spacing,
        moving_spacing=None,
    )


def _run(plan: RegistrationPlan, arguments: RegisterArguments) -> Registration:
    return Registration(plan, _as_pair(arguments))


def _model(a: RegisterArguments) -> str | None:
    """The model to fit, or None if the arguments state an energy."""
    stating = {
        "method='convex'": a.method == "convex",
        "regularizer='tv'": a.regularizer == "tv",
        "match='gradient'": a.match == "gradient",
        "mismatch": a.mismatch is not None,
        "levels": a.levels is not None,
        "algorithm": not Solver.of(a, 0.0).is_automatic,
    }
    stated = next((name for name, is_given in stating.items() if is_given), None)
    is_metric = a.match in ("correlation", "information")
    if stated and a.model not in (None, "deformable"):
        raise InputError(f"{stated} is for deformations, not for model={a.model!r}.")
    if stated and is_metric:
        raise InputError(f"{stated} matches brightness, so it cannot use match={a.match!r}.")
    is_plain = all(value is None for value in (a.model, a.mask, a.landmarks)) and not is_metric
    if stated or (is_plain and (a.weight is not None or a.match == "intensity")):
        return None
    return a.model or "deformable"


def _moving_layout(layout: Layout, shape: Shape, spacing: Spacing) -> Layout:
    shapes = f"reference has shape {layout.shape}, but moving has shape {shape}."
    if len(shape) != len(layout.shape):
        raise InputError(f"{shapes} Pass images with the same number of dimensions.")
    if any(n != layout.shape[a] for a, n in enumerate(shape) if a not in layout.spatial_axes):
        raise InputError(f"{shapes} Only spatial axes may differ, not channel or batch axes.")
    steps = _for_each_axis("moving_spacing", spacing, layout, above=0)
    return replace(layout, shape=shape, spacing=steps or layout.spacing)


def _for_each_axis(
    name: str, value: Spacing, layout: Layout, **bounds: float
) -> tuple[float, ...] | None:
    if value is None:
        return None
    return spatial_numbers(name, value, layout.spatial_axes, len(layout.shape), **bounds)


JOB = Job(JOBS["register"], RegisterArguments, RegistrationResult, draft=draft, run=_run)
register = JOB.function()
