"""Fill a hole with known patches: prune, solve the convex model, then make the weights binary."""

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.arrays.memory import require_memory
from napari_variational.convex import State
from napari_variational.inpainting.patch_energy import PatchEnergy
from napari_variational.inpainting.patch_search import Library, PatchGrid, Search
from napari_variational.inpainting.plan import InpaintingPlan
from napari_variational.inpainting.window import Monitor, Steps, Window, diffuse

_PULLS = (0.0, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64)  # Esser's gamma, stage by stage
_STEPS_PER_STAGE = 30
_CANDIDATE_BYTES = 1 << 28
_DETAIL_WIDTH = 9
_LINK_SHARE = 0.25  # of a patch's misfit
STAGES = len(_PULLS) + 1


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
        self.copied = np.empty((0, 2), int)  # the corners of the known patches in the fill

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
        self.copied = self.library.corners(energy.ids[energy.weights(x) > 0])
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
