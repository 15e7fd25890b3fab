"""One item's energy, and what a restoration asks of its forward operator."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import known_mask, value_range
from napari_variational.arrays.crops import Crops
from napari_variational.arrays.values import Units, fill_from_nearest
from napari_variational.convex import Function, NoiseBall, Problem, State
from napari_variational.convex.functions.data_terms import UNBOUNDED
from napari_variational.convex.sums import length
from napari_variational.core.results import Solver
from napari_variational.estimation.bad_pixels import Treatment
from napari_variational.estimation.noise import Noise
from napari_variational.estimation.survey import Survey
from napari_variational.restoration.model import Choice, Model
from napari_variational.restoration.priors import Prior

_FLAT = "sigma is as large as the image's own variation, so the result is flat."


class Kept(NamedTuple):
    """The last state of a solve, and the working weight that its duals belong to."""

    state: State
    weight: float


class ClosedForm(NamedTuple):
    """Says that a result needed no iterations."""

    note: str = ""
    weight: float | None = None  # that which ``sigma`` stands for


class Energy(ABC):
    """A complete `Model` on one item ``(channels, *space)`` that is not wholly NaN.

    Attributes
    ----------
    target : array
        The item in working units. Missing pixels have their nearest known value.
    weight, prior
        In working units. With ``sigma`` any weight gives the same minimiser.
    """

    def __init__(
        self, model: Model, item: Array, spacing: tuple[float, ...], dtype: np.dtype[Any]
    ) -> None:
        self.model, self.noise, self.spacing = model, model.noise_model, spacing
        self.known = known_mask(item)
        low, high = value_range(item)
        present = item if self.known is None else item[self.known]
        self.is_constant = low == high
        self.units = self.noise.units(Units.centred(present, low, high), high)
        self.target = self.units.to_working(item, dtype)
        if low < self.noise.floor:
            np.maximum(self.target, 0, out=self.target)
        if self.known is not None:
            fill_from_nearest(self.target, self.known, spacing)
        strength = model.weight if model.sigma is None else model.sigma
        assert strength is not None
        self.weight = strength / self.noise.factor / self.units.scale ** (self.noise.degree - 1)
        self.prior = model.prior.in_units(self.units.scale)
        self._radius = self.weight * math.sqrt(present.size)  # of the constraint, given ``sigma``

    @abstractmethod
    def problem(self) -> Problem: ...

    @abstractmethod
    def start(self, problem: Problem) -> State: ...

    @abstractmethod
    def warm_start(self, problem: Problem, image: Array, kept: Kept | None) -> State:
        """A start from an image in the user's units, and from the state that gave it."""

    @property
    @abstractmethod
    def state_key(self) -> object:
        """Equal for energies whose dual points fit each other."""

    @abstractmethod
    def write(self, x: Array, out: Array) -> None:
        """The image of the problem's ``x``, in the user's units."""

    @abstractmethod
    def closed_form(self, item: Array, out: Array) -> ClosedForm | None:
        """Write the result if it needs no iterations."""

    @abstractmethod
    def _pull(self, problem: Problem, state: State) -> float:
        """The length of the constraint's multiplier."""

    @property
    def scale(self) -> float:
        """The user's energy over the problem's."""
        if self.model.sigma is not None:
            return self.units.scale / self.weight
        return self.noise.factor * self.units.scale**self.noise.degree

    def solver(self, asked: Solver) -> Solver:
        """An energy with an automatic algorithm of its own puts it in here."""
        return asked

    def rescaled_duals(self, kept: Kept) -> list[Array]:
        ratio = self.weight / kept.weight
        return [np.multiply(part, ratio, dtype=self.target.dtype) for part in kept.state.y]

    def equivalent_weight(self, problem: Problem, state: State) -> float:
        """The weight whose penalised form has the constrained form's solution (Zhu 2008, 3.3)."""
        pull = self._pull(problem, state)
        return self.weight * self._radius / pull * self.units.scale if pull else math.inf

    def _data_term(self, bounds: tuple[float, float] = UNBOUNDED) -> Function:
        if self.model.sigma is not None:
            return NoiseBall(self.target, self._radius, known=self.known, bounds=bounds)
        return self.noise.in_units(self.units.scale).term(self.target, self.known, bounds)

    def _write_means(self, out: Array, least: float = -math.inf) -> ClosedForm | None:
        """Each channel's mean, if ``sigma`` and ``least`` allow it: nothing is smoother."""
        if self.model.sigma is None:
            return None
        space = tuple(range(1, self.target.ndim))
        known = np.broadcast_to(True if self.known is None else self.known, self.target.shape)
        counts = np.maximum(known.sum(axis=space, keepdims=True), 1)
        means = np.sum(self.target, space, np.float64, keepdims=True, where=known) / counts
        offsets = (self.target - means.astype(self.target.dtype)) * known
        if length(offsets) > self._radius or means.min() < least:
            return None
        self.units.to_user(means, out)
        return ClosedForm(_FLAT, math.inf)


class Forward(ABC):
    """What lies between the result and the image, but for the noise."""

    stage: str  # what the job is doing, in a word
    done: str  # the same in a paper, such as "denoised"
    factors: Shape = ()  # the result's pixels to one of the image, along each spatial axis
    treatment: Treatment  # of the bad pixels

    takes_photons = False  # whether an open model may take the detector's offset as its bound
    is_identity: ClassVar[bool] = False

    @property
    def key(self) -> object:
        """Equal for operators that call for the same weight."""
        return None

    def of_channel(self, channel: int) -> "Forward":
        return self

    @abstractmethod
    def working_size(self, prior: Prior, item_shape: Shape) -> int:
        """The elements of all arrays that the solve of an item holds."""

    @abstractmethod
    def energy(
        self, model: Model, item: Array, spacing: tuple[float, ...], dtype: np.dtype[Any]
    ) -> Energy: ...

    @abstractmethod
    def weighted(
        self, model: Model, survey: Survey | None, crops: Crops, found: Noise, is_open: bool
    ) -> Choice:
        """A model that lacks only its weight, with that; if it ``is_open``, with the best prior.

        ``crops`` are treated, and ``found`` is their noise. A lazy image has no ``survey``.
        """
