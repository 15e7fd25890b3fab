"""`reconstruct`: its plan, and its run."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_variational._errors import Caution, InputError
from napari_variational._types import Array, Index, Shape
from napari_variational.arrays.checks import (
    number_array,
    real_array,
    require_usable,
    result_dtype,
    working_dtype,
)
from napari_variational.arrays.layout import Layout, layout_of
from napari_variational.arrays.memory import require_memory
from napari_variational.convex.operators.transforms import most_levels
from napari_variational.convex.problem import Problem, State
from napari_variational.convex.sums import length
from napari_variational.core.job import Job
from napari_variational.core.plan import Plan, listed_values, start_array
from napari_variational.core.results import ImageResult, Solver
from napari_variational.core.run import ImageRun, Steps
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.declarations.restoration import ReconstructArguments
from napari_variational.restoration.reconstruction import Domain, Reconstruction, Samples

_ROUNDING = 1e-5  # of the coefficients' size

_NOT_REAL = Caution(
    "No real image has these coefficients, so the nearest that one can have were used. If they "
    "are noisy, give sigma; if the image has a phase, set complex_image."
)


@dataclass(frozen=True, kw_only=True)
class ReconstructionPlan(Plan):
    has_device = True

    domain: str
    prior: str
    sigma: float | None
    levels: int | None
    centred: bool
    complex_image: bool

    @property
    def parameters(self) -> dict[str, Any]:
        shared = {
            k: v for k, v in super().parameters.items() if k not in ("alpha", "mask_unusable")
        }
        return self.own_values() | shared

    def describe(self) -> str:
        prior = "total variation (Rudin et al. 1992)" if self.prior == "tv" else "Haar L1 norm"
        values = listed_values(domain=self.domain, levels=self.levels, noise_bound=self.sigma or 0)
        return (
            f"Images were reconstructed by minimising their {prior} subject to the known "
            f"coefficients ({values}), with a primal-dual method (Chambolle and Pock 2010)."
        )


def draft(arguments: ReconstructArguments) -> ReconstructionPlan:
    a, shape = arguments, np.shape(arguments.coefficients)
    layout = layout_of(a, shape[a.domain == "undecimated-haar" :], "the image")
    for name in ("centred", "complex_image"):
        if getattr(a, name) and a.domain != "fourier":
            raise InputError(f"{name} describes Fourier coefficients, but domain is {a.domain!r}.")
    levels = _checked_levels(a.levels, a.domain, shape, layout)
    return ReconstructionPlan.of(a, layout=layout, solver=Solver.of(a, 1e-3), levels=levels)


class Reconstructing(ImageRun[ReconstructionPlan]):
    def __init__(self, plan: ReconstructionPlan, arguments: ReconstructArguments) -> None:
        super().__init__(plan, arguments.warm_start)
        self.coefficients = coefficients = np.asarray(arguments.coefficients)
        if plan.domain != "fourier" and coefficients.dtype.kind == "c":
            real_array("coefficients", coefficients)
        self.known = _checked_known(arguments.known, coefficients)
        require_usable("coefficients", np.abs(coefficients[self.known]))
        domain = Domain(plan.domain, plan.layout, plan.levels, plan.centred, plan.complex_image)
        self.domain, self.prior, self.sigma = domain, plan.prior, plan.sigma or 0.0
        self.dtype = working_dtype(coefficients.real, plan.solver.tol)
        self.start = start_array(arguments.warm_start, "image", plan.layout.shape, number_array)
        self._check_fit(plan.solver)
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

    def solve_item(self, index: Index) -> Steps:
        out = self.layout.items(self.outputs["image"])[index]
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
            tracker.note(Caution("A constant image meets the constraint, so the result is flat."))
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
            self.tracker.note(_NOT_REAL)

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


def _checked_known(known: object, coefficients: Array) -> Array:
    given = real_array("known", known)
    try:
        mask = np.broadcast_to(np.nan_to_num(given) != 0, coefficients.shape)
    except ValueError:
        raise InputError(
            f"known has shape {given.shape}, which does not fit coefficients of shape "
            f"{coefficients.shape}. Pass a mask with a value for each coefficient."
        ) from None
    mask = mask & ~np.isnan(coefficients)
    if not mask.any():
        raise InputError("known marks no coefficient that has a value. Mark at least one.")
    return mask


def _checked_levels(given: int | None, domain: str, shape: Shape, layout: Layout) -> int | None:
    if domain == "haar":
        most = (max(layout.space) - 1).bit_length() or 1
        if given is not None and given > most:
            raise InputError(f"levels is {given}, but an image of this shape has at most {most}.")
        return given or most_levels(layout.space)
    if domain != "undecimated-haar":
        if given is not None:
            raise InputError(f"levels describes a wavelet transform, but domain is {domain!r}.")
        return None
    details = 2 ** len(layout.space) - 1
    found, left = divmod(shape[0] - 1, details)
    if left or not found or given not in (None, found):
        raise InputError(
            f"coefficients has {shape[0]} bands on its first axis, but an image with "
            f"{len(layout.space)} spatial axes has 1 + {details} * levels of them."
        )
    return found


JOB = Job(
    JOBS["reconstruct"],
    ReconstructArguments,
    ImageResult,
    draft=draft,
    run=Reconstructing,
    read=number_array,
)
reconstruct = JOB.function()
