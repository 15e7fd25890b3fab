"""Fill a hole with known patches, by Esser's convex energy (5.1) and (5.4), then binary weights.

Its variable is flat: the weights ``c`` of shape (patches, candidates), then the missing pixels.
"""

import math

import numpy as np
from scipy import ndimage, sparse

from napari_variational._types import Array
from napari_variational.arrays.memory import require_memory
from napari_variational.convex import (
    AbsoluteDistance,
    Box,
    Function,
    GroupNorm,
    Operator,
    Problem,
    SquaredDistance,
    State,
)
from napari_variational.convex.functions.partitions import Simplex
from napari_variational.inpainting.patch_search import Library, PatchGrid, Search
from napari_variational.inpainting.plan import InpaintingPlan
from napari_variational.inpainting.window import Monitor, Steps, Window, diffuse

_BALANCE = {"l2": 3.0, "l1": 0.03}  # as measured on textures
# Each patch pays this, whatever its weights: a perfect match would have no relative gap.
BASE_COST = 0.05
_PULLS = (0.0, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64)  # Esser's gamma, stage by stage
_STEPS_PER_STAGE = 30
_CANDIDATE_BYTES = 1 << 28
_DETAIL_WIDTH = 9
_LINK_SHARE = 0.25  # of a patch's misfit
STAGES = len(_PULLS) + 1


class WeightsAndPixels(Function):
    """Each patch's weights lie on the simplex, at linear ``costs``; the pixels lie in a box."""

    def __init__(self, costs: Array, bound: float) -> None:
        self._shape, self._size = costs.shape, costs.size
        self._simplex, self._box = Simplex(1, costs), Box(-bound, bound)

    @property
    def conjugate_is_finite(self) -> bool:
        return True

    def _parts(self, x: Array) -> list[tuple[Function, Array]]:
        weights = x[: self._size].reshape(self._shape)
        return [(self._simplex, weights), (self._box, x[self._size :])]

    def __call__(self, x: Array) -> float:
        return sum(f(part) for f, part in self._parts(x))

    def prox(self, x: Array, step: float) -> Array:
        return np.concatenate([f.prox(part, step).ravel() for f, part in self._parts(x)])

    def conjugate_value(self, y: Array) -> float:
        return sum(f.conjugate_value(part) for f, part in self._parts(y))


class Disagreement(Operator):
    """``A(c) - B(u)``: each unknown patch less the missing pixels under it, times ``gains``.

    ``deviations`` is ``(patches, candidates, channels * size**2)``, or has one row for all
    patches. ``u`` is stored in ``units`` that make B as strong as A.
    """

    def __init__(self, grid: PatchGrid, deviations: Array, gains: Array) -> None:
        channels, count = len(grid.values), deviations.shape[1]
        self._deviations = np.broadcast_to(deviations, (len(grid), *deviations.shape[1:]))
        self._gains = np.tile(gains, channels)
        self._split = len(grid) * count
        pairs = zip(self._deviations, self._gains, strict=True)
        strength = max(_spectral_norm(rows * gain) for rows, gain in pairs)
        strength = max(strength, float(gains.max()))  # the candidates may all be alike
        places = grid.pixels[:, None] + grid.missing.size * np.arange(channels)[:, None]
        is_free = np.tile(grid.missing[grid.pixels], channels) & (self._gains > 0)
        slots = np.flatnonzero(is_free)
        self.free, columns = np.unique(places.ravel()[slots], return_inverse=True)
        heights = self._gains.ravel()[slots]
        self.units = 0.5 * strength / np.sqrt(np.bincount(columns, heights**2))
        entries = (heights * self.units[columns]).astype(gains.dtype)
        self._spread = sparse.csc_array((entries, (slots, columns)), (is_free.size, len(self.free)))
        self._collect = self._spread.T
        super().__init__((self._split + len(self.free),), is_free.shape, strength * 1.25**0.5)

    def mix(self, x: Array) -> Array:
        weights = x[: self._split].reshape(len(self._gains), -1)
        return np.einsum("mk,mkd->md", weights, self._deviations)

    def largest_column(self) -> float:
        """The most that a unit of one weight can change the output, in the L1 norm."""
        pairs = zip(self._deviations, self._gains, strict=True)
        return max(float(np.abs(rows * gain).sum(axis=1).max()) for rows, gain in pairs)

    def apply(self, x: Array) -> Array:
        pixels = (self._spread @ x[self._split :]).reshape(self.output_shape)
        return np.subtract(self._gains * self.mix(x), pixels, dtype=x.dtype)

    def adjoint(self, y: Array) -> Array:
        weights = np.einsum("md,mkd->mk", self._gains * y, self._deviations)
        return np.concatenate([weights.ravel(), -(self._collect @ y.ravel())], dtype=y.dtype)


def _spectral_norm(matrix: Array) -> float:
    """Rounded up, so that the last bits of a threaded LAPACK never reach the result."""
    matrix = matrix.astype(np.float64)
    gram = matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix
    return float(f"{1.01 * math.sqrt(max(np.linalg.eigvalsh(gram)[-1], 0)):.3g}")


class Differences(Operator):
    """``gain * (x[first] - x[second])``."""

    def __init__(self, size: int, first: Array, second: Array, gain: float) -> None:
        self._first, self._second, self._gain = first, second, gain
        degree = np.bincount(np.concatenate([first, second])).max()
        super().__init__((size,), first.shape, gain * math.sqrt(2 * degree))

    def apply(self, x: Array) -> Array:
        return self._gain * (x[self._first] - x[self._second])

    def adjoint(self, y: Array) -> Array:
        (size,) = self.input_shape
        sums = np.bincount(self._first, y, size) - np.bincount(self._second, y, size)
        return (self._gain * sums).astype(y.dtype)


class PatchEnergy:
    """The energy of the weights on ``ids``: ``(patches, candidates)``, or one row for all.

    Pruning only restricts it: weights that are left out count as zero.
    """

    def __init__(
        self,
        grid: PatchGrid,
        library: Library,
        ids: Array,
        settings: InpaintingPlan,
        correspondence: float,
    ) -> None:
        self.grid, self._is_l1 = grid, settings.patch_loss == "l1"
        self.correspondence = correspondence
        self._balance = _BALANCE[settings.patch_loss]
        self.ids = np.broadcast_to(ids, (len(grid), ids.shape[1]))
        patches = library.patches(ids).reshape(*ids.shape, -1)
        self._largest = max(float(patches.max()), -float(patches.min()))
        # The weights sum to one, so the mean candidate is a constant. Without it steps are longer.
        self._centres = patches.mean(axis=1)
        patches -= self._centres[:, None]
        channels = len(grid.values)
        shares = np.where(grid.missing[grid.pixels], settings.agreement, 1)
        shares = shares / (channels * grid.stride**2)
        gains = (grid.beta * (shares / 2 if self._is_l1 else np.sqrt(shares))).astype(patches.dtype)
        self._disagreement = Disagreement(grid, patches, gains)
        known = (grid.values * ~grid.missing)[:, grid.pixels].swapaxes(0, 1).reshape(len(grid), -1)
        target = np.tile(gains, channels) * (known - self._centres)
        loss = AbsoluteDistance if self._is_l1 else SquaredDistance
        self._terms: list[tuple[Function, Operator]] = [(loss(target), self._disagreement)]
        self._costs = np.full(self.ids.shape, BASE_COST, patches.dtype)
        if correspondence:
            self._add_correspondence(library, correspondence)

    def _add_correspondence(self, library: Library, weight: float) -> None:
        grid, count = self.grid, self.ids.shape[1]
        firsts, seconds = [], []
        for patch, other in [*grid.links, *grid.links[:, ::-1]]:
            wanted = library.shifted(self.ids[patch], grid.corners[other] - grid.corners[patch])
            is_kept = np.isin(wanted, self.ids[other])
            self._costs[patch] += weight * ((wanted >= 0) & ~is_kept)
            if patch < other:
                order = np.argsort(self.ids[other])
                partners = order[np.searchsorted(self.ids[other], wanted[is_kept], sorter=order)]
                firsts += (patch * count + np.flatnonzero(is_kept)).tolist()
                seconds += (other * count + partners).tolist()
        if firsts:
            (size,), gain = self._disagreement.input_shape, self._disagreement.norm / 4
            differences = Differences(size, np.array(firsts), np.array(seconds), gain)
            self._terms.append((GroupNorm(weight / gain, ()), differences))

    def problem(self, pull: float = 0.0, toward: Array | None = None) -> Problem:
        """With ``pull * sum(c * (1 - c))`` of (5.5), linearised at the weights ``toward``."""
        costs = self._costs
        if toward is not None:
            costs = costs + pull * (1 - 2 * toward + np.square(toward).sum(1, keepdims=True))
        bound = self._largest / self._disagreement.units.min(initial=math.inf)
        return Problem(WeightsAndPixels(costs, bound), self._terms, balance=self._balance)

    def steepest_slope(self, x: Array) -> float:
        """A bound on how fast the energy falls at ``x`` as weight moves between two candidates."""
        loss, operator = self._terms[0]
        if self._is_l1:
            slope = 2 * self._disagreement.largest_column()
        else:
            slopes = self.weights(operator.adjoint(loss.gradient(operator.apply(x))))
            slope = float(np.ptp(slopes, axis=1).max())
        return slope + 8 * self.correspondence

    def weights(self, x: Array) -> Array:
        return x[: self.ids.size].reshape(self.ids.shape)

    def image(self, weights: Array) -> Array:
        """``(channels, pixels)``: the best image for these weights, wherever patches lie."""
        patches = self._centres + self._disagreement.mix(weights.ravel())
        patches = patches.reshape(len(self.grid), len(self.grid.values), -1)
        return self.grid.median(patches) if self._is_l1 else self.grid.mean(patches)

    def variable(self, weights: Array) -> Array:
        pixels = self.image(weights).ravel()[self._disagreement.free] / self._disagreement.units
        return np.concatenate([weights.ravel(), pixels], dtype=self._costs.dtype)


class PatchModel:
    """Takes patches of ``size`` from the ``usable`` pixels of ``source``, in working units."""

    def __init__(
        self, window: Window, source: Array, usable: Array, size: int, settings: InpaintingPlan
    ) -> None:
        self.window, self.settings = window, settings
        missing = np.asarray(window.unknown.any(axis=0))
        values = _with_detail(window.values, ~missing, settings.texture)
        self.grid = PatchGrid(values, missing, window.own, size)
        self.library = Library(_with_detail(source, usable, settings.texture), usable, size)

    def fill(self, monitor: Monitor) -> Steps[Array]:
        yield monitor.report()
        correspondence = self._correspondence()
        ids = self._candidates(correspondence)
        yield monitor.report()
        self.energy = energy = PatchEnergy(
            self.grid, self.library, ids, self.settings, correspondence
        )
        even = np.full(energy.ids.shape, 1 / ids.shape[1], self.window.dtype)
        if self.settings.binary:
            x = yield from self._continue_to_binary(monitor, energy.variable(even))
        else:
            problem, first = energy.problem(), np.arange(ids.shape[1]) == np.zeros_like(energy.ids)
            x = min(energy.variable(even), energy.variable(first), key=problem.energy)
            x = (yield from monitor.solve(problem, x, self.picture)).x
        return self.picture(x)

    def _correspondence(self) -> float:
        """Grass is best copied in large pieces; bricks, which do fit, in whatever pieces fit."""
        if self.settings.correspondence is not None:
            return self.settings.correspondence
        search = Search(self.grid, self.library, self.settings.agreement, 0.0)
        misfit = search.misfit()
        return _LINK_SHARE * misfit / self._link_scale

    @property
    def _link_scale(self) -> float:
        """The search's cost of one broken link, for a correspondence weight of one."""
        return 4 * len(self.grid.values) * self.grid.stride**2

    def _candidates(self, correspondence: float) -> Array:
        grid, settings = self.grid, self.settings
        known = np.flatnonzero(self.library.is_whole)
        patch_bytes = grid.size**2 * len(grid.values) * self.window.dtype.itemsize
        if settings.candidates is None or settings.candidates >= len(known):
            needed = len(known) * (5 * patch_bytes + 300 * len(grid))
            require_memory(needed, "Weighing every known patch", "Set a number of candidates.")
            return known[None]
        count = min(settings.candidates, max(_CANDIDATE_BYTES // (len(grid) * patch_bytes), 2))
        search = Search(grid, self.library, settings.agreement, correspondence * self._link_scale)
        return search.candidates(count)

    def _continue_to_binary(self, monitor: Monitor, x: Array) -> Steps[Array]:
        """Esser's (5.5) under a growing gamma, as a sequence of its convex majorisers."""
        energy = self.energy
        state = energy.problem().start(x)
        for pull in _PULLS:
            problem = energy.problem(pull, energy.weights(state.x))
            solution = yield from monitor.solve(
                problem, state, self.picture, budget=_STEPS_PER_STAGE
            )
            state = solution.state
        # The continuation finds a local minimum, and so did the search: take the lower.
        ranks = np.arange(energy.ids.shape[1])
        choices = (energy.weights(state.x).argmax(axis=1), np.zeros(len(self.grid), int))
        vertices = [energy.variable(ranks == choice[:, None]) for choice in choices]
        x = min(vertices, key=energy.problem().energy)
        # A gamma beyond every slope of the convex energy keeps the weights binary.
        problem = energy.problem(energy.steepest_slope(x) + _PULLS[-1], energy.weights(x))
        return (yield from monitor.solve(problem, State(x, state.y), self.picture)).x

    def picture(self, x: Array) -> Array:
        window, grid = self.window, self.grid
        image = self.energy.image(self.energy.weights(x))[: len(window.values)]
        image = image.reshape(window.values.shape)
        if self.settings.blend:
            # What the patches miss on the rim is spread over the hole, or it would be a step.
            is_rim = (grid.add_up(grid.beta) > 0).reshape(grid.shape) & ~window.unknown
            scales = range((2 * grid.size).bit_length(), 0, -1)
            widths = tuple(2**scale + 1 for scale in scales for _ in range(4))
            image += diffuse(np.where(is_rim, window.values - image, 0), ~is_rim, widths)
        return image


def _with_detail(image: Array, known: Array, weight: float) -> Array:
    """Adds a channel: the local mean step between known pixels (after Newson and others, 2014)."""
    if not weight:
        return image
    steps, counts = np.zeros((2, *known.shape), image.dtype)
    for here, there in ((np.s_[:-1, :], np.s_[1:, :]), (np.s_[:, :-1], np.s_[:, 1:])):
        both = known[here] & known[there]
        steps[here] += both * np.linalg.norm(image[:, *there] - image[:, *here], axis=0)
        counts[here] += both
    steps, counts = (ndimage.uniform_filter(part, _DETAIL_WIDTH) for part in (steps, counts))
    return np.concatenate([image, [weight * known * steps / np.maximum(counts, 1e-2)]])
