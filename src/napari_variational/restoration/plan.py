"""The plan of `denoise`, `deconvolve` or `zoom`, and the choice of what the user left open."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from napari_variational._errors import Caution, InputError
from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import is_all_nan, known_mask, require_usable, working_dtype
from napari_variational.arrays.layout import layout_of
from napari_variational.convex.problem import Problem
from napari_variational.core.plan import Plan, listed_values
from napari_variational.core.results import Solver
from napari_variational.core.run import read_masking
from napari_variational.restoration.denoising import Identity
from napari_variational.restoration.energy import Forward
from napari_variational.restoration.model import Model
from napari_variational.restoration.parts import PRIORS

_LEAST_HALO = {1: 256, 2: 16, 3: 8}
MOST_DEPTH = {1: 1 << 16, 2: 512, 3: 64}
# A cut changes the flux into a flat zone by at most the weight, and so the value of a zone of
# depth L by weight / L. That is a thousandth of the range at L = 1000 * weight / range. In a
# volume, where halos cost most, zones are small and under a third of it was found to suffice.
DEPTH_PER_WEIGHT = {1: 4000, 2: 1000, 3: 300}
CHANNEL_KEYS = ("noise", "regularizer", "noise_level", "gain", "offset", "huber")


class Channel(NamedTuple):
    """A channel that is solved on its own. ``strength`` relates its weight to the plan's."""

    model: Model
    strength: float = 1.0
    is_stated: bool = False


@dataclass(frozen=True, kw_only=True)
class RestorationPlan(Plan):
    """Minimise ``weight * R(u) + data term of forward(u)``.

    Attributes
    ----------
    strength : float
        What the weight is still to be multiplied by.
    is_open : bool
        Whether the noise model, the prior and the bound are to be chosen too.
    options : dict
        The job's further keywords, which ``forward`` was made from.
    reach : array or float
        What the forward operator adds to the halos.
    is_automatic : bool
        Whether the weight was chosen from the data.
    equivalent_weight : float or None
        That which ``sigma`` turned out to stand for.
    """

    has_device = True

    forward: Forward
    model: Model
    strength: float = 1.0
    is_open: bool = False
    channels: tuple[Channel, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    reach: Array | float = 0.0
    is_automatic: bool = False
    equivalent_weight: float | None = None

    @property
    def needs_estimates(self) -> bool:
        return not all(c.model.is_complete for c in self.channels or [Channel(self.model)])

    @property
    def parts(self) -> list[tuple[slice, Model, Forward]]:
        """The channels that are solved together, with their model and forward operator."""
        if not self.channels:
            return [(slice(None), self.model, self.forward)]
        return [
            (slice(n, n + 1), channel.model, self.forward.of_channel(n))
            for n, channel in enumerate(self.channels)
        ]

    @property
    def parameters(self) -> dict[str, Any]:
        common = self.model.keywords
        found = common | dict(self.options) | super().parameters
        if self.model.sigma is not None:
            found["weight"] = self.equivalent_weight
        if self.channels:
            rows = [(channel.strength, channel.model.keywords) for channel in self.channels]
            found["per_channel"] = [
                {"strength": strength} | {k: own[k] for k in CHANNEL_KEYS if own[k] != common[k]}
                for strength, own in rows
            ]
        return found

    def require_fit(self, image: Array) -> None:
        """Refuse a named algorithm that cannot solve a problem of this kind."""

        def miniature() -> Problem:
            model, axes = self.model, len(self.layout.space)
            probe = np.arange(self.layout.item_shape[0] * 2**axes, dtype=float)
            if self.masking or known_mask(image) is not None:
                probe[0] = np.nan
            sigma = None if model.sigma is None else 1.0
            offset = None if model.offset is None else 0.0
            model = model.changed(weight=1.0, sigma=sigma, offset=offset, huber=1.0)
            item, dtype = probe.reshape(-1, *[2] * axes), working_dtype(image, self.solver.tol)
            return self.forward.energy(model, item, self.layout.spacing, dtype).problem()

        self.solver.require_fit(miniature)

    def describe(self) -> str:
        def energy(model: Model) -> str:
            own = asdict(model.noise_model) | asdict(model.prior) | {"offset": model.offset}
            own |= {"noise_level": model.noise_level, "noise_bound": model.sigma}
            parts = f"{model.prior.description} with {model.noise_model.description}"
            return f"{parts} ({listed_values(weight=model.weight, **own)})"

        text = f"Images were {self.forward.done} by minimising {energy(self.model)}"
        if self.channels:
            each = (f"{energy(c.model)} for channel {n}" for n, c in enumerate(self.channels))
            text = (
                f"Each channel was {self.forward.done} on its own by minimising {', '.join(each)}"
            )
        text += ", with a primal-dual method (Chambolle and Pock 2010)."
        if self.is_automatic and self.model.noise_model.has_risk:
            text += " The weight was based on Monte-Carlo SURE (Ramani et al. 2008)."
        shown = {k: self.options.get(k) for k in ("factor", "softness", "blur", "boundary")}
        if settings := listed_values(**shown, background=self.options.get("background")):
            text += f" Further settings: {settings}."
        return text

    def halo(self, sample: Array) -> tuple[Shape, list[str]]:
        model, spacing, notes = self.model, self.layout.spacing, list[str]()
        relative = model.noise_model.relative_weight(self.parameters["weight"] or 0.0, sample)
        depth = DEPTH_PER_WEIGHT[len(spacing)] * relative * model.prior.order
        if depth > MOST_DEPTH[len(spacing)]:
            depth = MOST_DEPTH[len(spacing)]
            notes.append(Caution("The smoothing reaches beyond the halo, so faint seams may show."))
        lengths = _LEAST_HALO[len(spacing)] + depth * min(spacing) / np.array(spacing) + self.reach
        return tuple(np.ceil(lengths).astype(int).tolist()), notes

    def needs_full_pilot(self, is_cut: bool) -> bool:
        """Only a finished solve tells the weight that a noise bound stands for."""
        return is_cut and self.model.sigma is not None

    def for_tiles(self, pilot: Any, has_seams: bool) -> Self:
        """A bound on the whole image does not hold tile by tile, but its weight does."""
        sigma, weight = self.model.sigma, self.equivalent_weight
        if sigma is None or weight is None or not has_seams:
            return replace(self, equivalent_weight=None)
        if not math.isfinite(weight):
            raise InputError(
                f"sigma is {sigma:g}, as large as the image's own variation, so the result would "
                "be flat. Pass a smaller one."
            )
        channels = tuple(
            c._replace(model=replace(c.model, weight=weight * c.strength, sigma=None))
            for c in self.channels
        )
        plan = replace(
            self, model=replace(self.model, weight=weight, sigma=None), channels=channels
        )
        return plan.noting("sigma was turned into the weight that meets it on a part of the image.")

    def is_unknown(self, arrays: Mapping[str, Array]) -> bool:
        return is_all_nan(arrays["image"])


def draft_restoration(
    arguments: Any, usual_tol: float | None, takes_bound: bool = False
) -> RestorationPlan:
    """What the three jobs read alike, as a plan to denoise. ``usual_tol`` None is the prior's."""
    image, given = arguments.image, Model.of(arguments)
    layout = layout_of(arguments, image.shape)
    require_usable("image", layout.items(image))
    model = given.named()
    model.check(image, takes_bound)
    solver = Solver.of(arguments, usual_tol or model.prior.tol)
    return RestorationPlan(
        layout=layout,
        solver=solver,
        masking=read_masking(arguments.mask_unusable, solver, *given.stated),
        forward=Identity(),
        model=model,
        strength=arguments.strength,
        is_open=bool(read_masking(None, solver, *given.stated)),
        is_automatic=not model.has_strength,
    )


def restoration_copies(own: int, options: Mapping[str, Any]) -> int:
    """The arrays that a tile's solve holds: the job's ``own``, and those of the prior."""
    name = options.get("regularizer", "auto")
    return own + (PRIORS[name].tile_copies if name in PRIORS else 0)
