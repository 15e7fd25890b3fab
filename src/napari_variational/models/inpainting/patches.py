"""Fill a hole with known patches: prune, solve the convex model, then make the weights binary."""

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.convex import State
from napari_variational.models.inpainting.patch_energy import PatchEnergy
from napari_variational.models.inpainting.patch_grid import PatchGrid
from napari_variational.models.inpainting.patch_search import Library, Search
from napari_variational.models.inpainting.settings import Settings
from napari_variational.models.inpainting.window import Monitor, Steps, Window, diffuse
from napari_variational.models.memory import require_memory

_PULLS = (0.0, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64)  # Esser's gamma, stage by stage
_STEPS_PER_STAGE = 30
_CANDIDATE_BYTES = 1 << 28
_SEAM_WIDTHS = (7,) * 4 + (3,) * 8
_DETAIL_WIDTH = 9
STAGES = len(_PULLS) + 1


class PatchModel:
    """Takes patches of ``size`` from the ``usable`` pixels of ``source``, in working units."""

    def __init__(
        self, window: Window, source: Array, usable: Array, size: int, settings: Settings
    ) -> None:
        self.window, self.settings = window, settings
        missing = window.unknown.any(axis=0)
        values = _with_detail(window.values, ~missing, settings.texture)
        self.grid = PatchGrid(values, missing, window.own, size)
        self.library = Library(_with_detail(source, usable, settings.texture), usable, size)
        self.copied = np.empty((0, 2), int)  # the corners of the known patches in the fill

    def fill(self, monitor: Monitor) -> Steps[Array]:
        ids = yield from self._candidates(monitor)
        self.energy = energy = PatchEnergy(self.grid, self.library, ids, self.settings)
        even = np.full(energy.ids.shape, 1 / ids.shape[1], self.window.dtype)
        if self.settings.binary:
            x = yield from self._continue_to_binary(monitor, energy.variable(even))
        else:
            x = (yield from monitor.solve(energy.problem(), energy.variable(even), self.picture)).x
        self.copied = self.library.corners(energy.ids[energy.weights(x) > 0])
        return self.picture(x)

    def _candidates(self, monitor: Monitor) -> Steps[Array]:
        grid, settings = self.grid, self.settings
        known = np.flatnonzero(self.library.is_whole)
        patch_bytes = grid.size**2 * len(grid.values) * self.window.dtype.itemsize
        if settings.candidates is None or settings.candidates >= len(known):
            needed = len(known) * (5 * patch_bytes + 300 * len(grid))
            require_memory(needed, "Weighing every known patch", "Set a number of candidates.")
            return known[None]
        count = min(settings.candidates, max(_CANDIDATE_BYTES // (len(grid) * patch_bytes), 2))
        link_cost = 4 * settings.correspondence * len(grid.values) * grid.stride**2
        search = Search(grid, self.library, settings.agreement, link_cost)
        return (yield from monitor.busy(search.candidates(count)))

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
        problem = energy.problem(self._holding_pull(x), energy.weights(x))
        return (yield from monitor.solve(problem, State(x, state.y), self.picture)).x

    def _holding_pull(self, x: Array) -> float:
        """A gamma at which binary weights stay so: a bound on the slopes of the convex energy."""
        problem = self.energy.problem()
        loss, operator = problem.terms[0]
        slopes = operator.adjoint(loss.conjugate_prox(1e6 * operator.apply(x), 1e6))
        steepest = float(np.ptp(self.energy.weights(slopes), axis=1).max())
        return steepest + 8 * self.settings.correspondence + _PULLS[-1]

    def picture(self, x: Array) -> Array:
        window, grid = self.window, self.grid
        image = self.energy.image(self.energy.weights(x))[: len(window.values)]
        image = image.reshape(window.values.shape)
        if self.settings.blend:
            # What the patches miss on the rim fades into the hole, instead of showing as a step.
            is_rim = (grid.add_up(grid.beta) > 0).reshape(grid.shape) & ~window.unknown
            image += diffuse(np.where(is_rim, window.values - image, 0), ~is_rim, _SEAM_WIDTHS)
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
