"""One call of `reconstruct`."""

import math

import numpy as np

from napari_variational._types import Array, Index
from napari_variational.arrays.checks import result_dtype, working_dtype
from napari_variational.arrays.memory import require_memory
from napari_variational.convex import Problem, State
from napari_variational.convex.sums import length
from napari_variational.core.run import ImageLoop, Steps
from napari_variational.core.tracking import Solver
from napari_variational.restoration.domains import Domain
from napari_variational.restoration.reconstruction import Reconstruction, Samples

_ROUNDING = 1e-5  # of the coefficients' size


class Reconstructing(ImageLoop):
    def __init__(
        self,
        coefficients: Array,
        known: Array,
        domain: Domain,
        prior: str,
        sigma: float,
        solver: Solver,
        warm_start: object,
    ) -> None:
        super().__init__(domain.layout, solver, warm_start)
        self.coefficients, self.known, self.domain = coefficients, known, domain
        self.prior, self.sigma = prior, sigma
        self.dtype = working_dtype(coefficients.real, solver.tol)
        self._check_fit(solver)
        dtype = np.result_type(result_dtype(coefficients.real), 1j if domain.complex_image else 1)
        self.outputs = {"image": np.zeros(domain.layout.shape, dtype)}

    def _check_fit(self, solver: Solver) -> None:
        domain, axes = self.domain, len(self.domain.layout.space)
        bands = len(self.coefficients) if domain.has_bands else 2
        copies = 12 + 8 * bands + 5 * (axes if self.prior == "tv" else 4 * 2**axes)
        size = copies * math.prod(domain.item_shape) + 2 * math.prod(domain.layout.shape)
        what = f"Reconstructing an image of shape {domain.layout.shape}"
        require_memory(size * self.dtype.itemsize, what, "Solve slice by slice, with batch_axes.")
        first = next(domain.layout.indices())
        solver.require_fit(lambda: Reconstruction(self._samples(first), self.prior).problem())

    def prepare(self) -> Steps:
        yield self.tracker.report("Preparing")

    def solve_item(self, index: Index) -> Steps:
        out = self.item_of(self.outputs, index)
        tracker, samples = self.tracker, self._samples(index)
        if not samples.count:
            out[...] = np.nan
            tracker.note("Slices without a known coefficient are NaN.")
            tracker.skip()
            return
        self._note_misfit(samples)
        energy = Reconstruction(samples, self.prior)
        if (flat := energy.flat_solution()) is not None:
            energy.write(flat, out)
            tracker.note("A constant image meets the constraint, so the result is flat.")
            tracker.skip()
            return
        problem, solver = energy.problem(), tracker.solver.tuned(energy.method)
        solutions = solver.iterate(problem, self._start(energy, problem, index))
        stage = "Reconstructing"
        y = (yield from self.follow(index, solutions, energy.write, stage, energy.scale)).state.y
        self.warm.put("duals", index, self._duals_key(samples), y, sum(part.nbytes for part in y))

    def _samples(self, index: Index) -> Samples:
        values, known = (self.domain.item(a, index) for a in (self.coefficients, self.known))
        return Samples(self.domain, values, known, self.sigma, self.dtype)

    def _note_misfit(self, samples: Samples) -> None:
        typical = length(samples.target) / math.sqrt(samples.count)
        if samples.misfit > max(self.sigma, _ROUNDING * typical):
            self.tracker.note(
                "No real image has these coefficients, so the nearest that one can have were "
                "used. If they are noisy, give sigma; if the image has a phase, set complex_image."
            )

    def _duals_key(self, samples: Samples) -> object:
        """Equal for problems whose dual points fit each other."""
        return self.domain, self.prior, bool(samples.radius), np.packbits(samples.known).tobytes()

    def _start(self, energy: Reconstruction, problem: Problem, index: Index) -> State:
        if self.start is None:
            return problem.start(energy.guess)
        x = energy.unknown(self.layout.items(self.start)[index])
        duals = self.earlier.get("duals", index, self._duals_key(energy.samples))
        if duals is None:
            return problem.start(x)
        return State(x, [part.astype(self.dtype) for part in duals])
