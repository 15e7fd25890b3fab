"""The primal-dual iteration in the metric ``M``, which makes it a linearised ADMM.

For ``min sum F_i(K_i x)``, with a dual step ``s_i`` for each term and ``M >= sum s_i K_i* K_i``::

    d_i  = (prox of s_i F_i*  at  y_i + s_i K_i x) - y_i
    x   -= r M^-1 sum K_i* (y_i + 2 d_i)
    y_i += r d_i

It converges for any relaxation ``0 < r < 2`` (Esser 2010, 2.3 and 3.4). The residual is the
length of one such step in the metric of the steps, relative to the size of the state.

``D`` is the gradient, and ``A`` the operator of the data term. The closer ``M`` is to that sum,
the closer the iteration is to ADMM; where it is equal, it is ADMM.

The iteration runs where its start lies. Only a step that is measured waits for a device.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import get_workers, set_workers

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.algorithms import Method
from napari_variational.arrays.portable import (
    at_least,
    at_most,
    beside,
    cast,
    copy,
    empty,
    epsilon,
    is_zero,
    namespace,
    on_device,
    size,
    zeros,
)
from napari_variational.convex import (
    Function,
    Gradient,
    GradientMinusSlope,
    KullbackLeibler,
    Measure,
    NoiseBall,
    OnFirst,
    Operator,
    Problem,
    State,
    fft,
)
from napari_variational.convex.operators.convolution import FftBlur, kernel_spectrum
from napari_variational.convex.operators.derivatives import Hessian
from napari_variational.convex.problem import PRIMAL_SHARE
from napari_variational.convex.sums import inner, length
from napari_variational.kernels.threads import parallel_map, split, thread_count
from napari_variational.restoration.admm_duals import RELAXATION, SLAB, Dual, fastest_dual

_ELEMENTS_PER_STRIDE = 4_000_000  # about 40 ms
_ELEMENTS_PER_THREAD = 100_000  # smaller FFTs are quicker on one thread


class DualSteps(NamedTuple):
    """The ``s_i``, which are ADMM's penalties. They change the speed, never the solution."""

    prior: float
    data: float
    bound: float = 0.0
    second_order: float = 0.0


def _typed(values: Array, like: Array) -> Array:
    """With the place and the type of ``like``."""
    return cast(beside(values, like), like)


def fft_threads(image: Array) -> AbstractContextManager[None]:
    """Within it, the host transforms on as many threads as this image keeps busy."""
    return set_workers(max(1, min(thread_count(), size(image) // _ELEMENTS_PER_THREAD)))


def _side_by_side(like: Array, *tasks: Callable[[], Any]) -> list[Any]:
    """Each with its share of the `fft_threads`, so that what lies between FFTs is parallel too."""
    if on_device(like) or (workers := get_workers()) == 1:
        return [task() for task in tasks]

    def run(task: Callable[[], Any]) -> Any:
        with set_workers(math.ceil(workers / len(tasks))):
            return task()

    return parallel_map(run, tasks)


class Metric(ABC):
    """``power`` bounds ``A*A`` at each frequency; ``scales`` are those of the gradient.

    It solves for arrays of the type and the place of ``like``.
    """

    def __init__(
        self, operator: Operator, power: Array | float, scales: Sequence[float], like: Array
    ) -> None:
        self.operator, self.scales, self._like = operator, scales, empty((0,), like)
        self.power = power if isinstance(power, float) else _typed(power, like)
        self.axes = tuple(range(-len(scales), 0))
        self._inverse: Array | float = 1.0

    @abstractmethod
    def _frequencies(self) -> list[Array]:
        """Along each axis, in cycles per pixel."""

    @abstractmethod
    def _divide(self, pull: Array) -> Array:
        """``M^-1 pull``; it may overwrite ``pull``."""

    def set_steps(self, smooth: float, data: float, plain: float, bend: float = 0.0) -> None:
        """``bend`` is the factor of ``(D*D)^2``, which bounds the Hessian's ``H*H``."""
        total = data * self.power + plain
        if smooth or bend:
            lines = zip(self.scales, np.ix_(*self._frequencies()), strict=True)
            squares = (np.square(2 * scale * np.sin(np.pi * wave)) for scale, wave in lines)
            laplacian = sum(_typed(square, self._like) for square in squares)
            total = total + laplacian * (bend * laplacian + smooth if bend else smooth)
        checkpoint()
        if isinstance(total, float):
            self._inverse = 1 / total
        else:  # no term holds a frequency at which M is zero, so nothing pulls on it either
            self._inverse = 1 / namespace(total).where(total > 0, total, math.inf)

    def solve(self, pull: Array, data_pull: Array) -> tuple[Array, Array]:
        """``move = M^-1 (pull + A* data_pull)`` and ``A move``. ``pull`` is left as it is."""
        total = self.operator.adjoint(data_pull)
        total += pull
        move = self._divide(total)
        checkpoint()
        return move, self.operator.apply(move)


class Preconditioned(Method):
    """For a problem of a prior's terms, then one data term, whose G is a `Box` on the image."""

    name = "preconditioned-admm"

    def __init__(
        self,
        problem: Problem,
        start: State,
        metric: Metric,
        steps: DualSteps,
        *,
        fused: bool = True,
    ) -> None:
        super().__init__(problem, start)
        self.x = copy(start.x)
        is_cold = all(map(is_zero, start.y))  # fresh zeros are far quicker than a copy
        self.y = [zeros(y.shape, self.x) if is_cold else copy(cast(y, self.x)) for y in start.y]
        self._has_slopes = isinstance(problem.g, OnFirst)
        self._metric = metric
        self.stride = max(1, _ELEMENTS_PER_STRIDE // max(map(size, (self.x, *self.y))))
        make = fastest_dual if fused else Dual
        *prior, data = problem.terms
        pairs = zip(prior, self.y, (steps.prior, steps.second_order), strict=False)
        self._prior = [make(term.function, y, step, term.operator) for term, y, step in pairs]
        self._data = make(data.function, self.y[-1], steps.data)
        with fft_threads(self._image):
            self.seen = metric.operator.apply(self._image)  # kept up to date, to save two FFTs
            self._bound = self._bound_dual(is_cold, steps.bound, make)
        self._set_metric(steps)
        self._residual = math.inf

    @property
    def _image(self) -> Array:
        return self._first(self.x)

    def _first(self, blocks: Array) -> Array:
        return blocks[0, ...] if self._has_slopes else blocks

    def _bound_dual(self, is_cold: bool, step: float, make: Callable[..., Dual]) -> Dual | None:
        """The bound's multiplier is no part of a `State`, but follows from the other duals."""
        g = self.problem.g
        box = g.function if isinstance(g, OnFirst) else g
        if box.is_finite:
            return None
        if is_cold:
            return make(box, zeros(self._image.shape, self.x), step)
        return make(box, at_most(-self._first(self.problem.adjoint(self.y)), 0.0), step)

    def _set_metric(self, steps: DualSteps) -> None:
        first = self.problem.terms[0].operator
        plain = 0.0 if self._bound is None else steps.bound
        if isinstance(first, GradientMinusSlope):
            # |a - b|^2 <= 2 |a|^2 + 2 |b|^2 parts the image from its slopes.
            second = self.problem.terms[1].operator.norm ** 2 * steps.second_order
            self._slope_step = 1 / (2 * steps.prior * first.coupling**2 + second)
            self._metric.set_steps(2 * steps.prior, steps.data, plain)
        elif isinstance(first, Hessian):
            self._metric.set_steps(0.0, steps.data, plain, bend=steps.prior)
        elif isinstance(first, Gradient):
            self._metric.set_steps(steps.prior, steps.data, plain)
        else:
            self._metric.set_steps(0.0, steps.data, plain + steps.prior * first.norm**2)

    def step(self) -> None:
        self.advance(1)

    def advance(self, count: int) -> None:
        with fft_threads(self._image):
            for left in reversed(range(count)):
                self._iterate(measured=self._will_be_measured and not left)

    def _iterate(self, measured: bool) -> None:
        pull = self._prior[0].pull(self.x, measured)
        for dual in self._prior[1:]:
            pull += dual.pull(self.x, measured)
        image_pull = self._first(pull)
        if self._bound is not None:
            image_pull += self._bound.pull(self._image, measured)
        data_pull = self._data.pull(self.seen, measured)
        move, seen_move = self._metric.solve(image_pull, data_pull)
        checkpoint()
        if measured:
            moved = inner(move, image_pull) + inner(seen_move, data_pull)
            if self._has_slopes:
                moved += self._slope_step * inner(pull[1:, ...], pull[1:, ...])
            self._residual = self._relative(max(moved, 0.0))
        _side_by_side(
            move,
            lambda: _subtract(self._image, move, RELAXATION),
            lambda: _subtract(self.seen, seen_move, RELAXATION),
        )
        if self._has_slopes:
            _subtract(self.x[1:, ...], pull[1:, ...], RELAXATION * self._slope_step)

    def _relative(self, moved: float) -> float:
        """The residual, given the squared length of the primal move."""
        state = 0.0
        for dual in filter(None, (*self._prior, self._data, self._bound)):
            change, own, seen = dual.squares
            moved += change / dual.step
            state += own / dual.step + PRIMAL_SHARE * dual.step * seen
        if not moved:
            return 0.0
        return math.sqrt(moved / state) if state else math.inf

    def measure(self) -> Measure:
        """The energy is that of the image within its bound; a noise bound adds nothing to it."""
        x = self.x if self._bound is None else self.problem.g.prox(self.x, 1.0)
        energy = sum(dual.energy(x) for dual in self._prior)
        images = [self._image] if self._bound is None else [self._image, self._first(x)]
        with fft_threads(self._image):
            views = _side_by_side(x, *(partial(self._metric.operator.apply, u) for u in images))
        self.seen, seen = views[0], views[-1]  # the first without its drift
        del x, images
        residual, data = self._residual, self._data.function
        if isinstance(data, NoiseBall) and data.radius:  # a small step does not say that it is met
            residual = max(residual, length(seen - data.prox(seen, 1.0)) / data.radius)
        return Measure(residual, energy + _data_energy(self._data.function, seen))


def _data_energy(data: Function, seen: Array) -> float:
    if isinstance(data, NoiseBall):
        return 0.0
    if not isinstance(data, KullbackLeibler):
        return data(seen)
    total, least = 0.0, epsilon(seen)  # the FFT's rounding can make darkness negative
    slabs = 1 if on_device(seen) else math.ceil(size(seen) / SLAB)  # it works in float64
    for first, stop in split(seen.shape[1], slabs):
        part = np.s_[:, first:stop, ...]
        known = None if data.known is None else data.known[part]
        total += KullbackLeibler(data.target[part], known=known)(at_least(seen[part], least))
    return total


def _subtract(values: Array, change: Array, factor: float) -> None:
    """``values -= factor * change``, at the cost of ``change``."""
    change *= factor
    values -= change


class CosineMetric(Metric):
    """Diagonal after a DCT, as ``D*D`` is."""

    def _frequencies(self) -> list[Array]:
        return [np.arange(n) / (2 * n) for n in self.operator.input_shape[self.axes[0] :]]

    def _divide(self, pull: Array) -> Array:
        if isinstance(self._inverse, float):
            return pull * self._inverse
        checkpoint()
        spectrum = fft.dctn(pull, self.axes, overwrite=True)
        checkpoint()
        spectrum *= self._inverse
        return fft.idctn(spectrum, self.axes, overwrite=True)


class FourierMetric(Metric):
    """Diagonal after an FFT. The periodic ``D*D`` bounds the one with Neumann borders."""

    @property
    def grid(self) -> Shape:
        return self.operator.input_shape[self.axes[0] :]

    def _frequencies(self) -> list[Array]:
        return [*map(np.fft.fftfreq, self.grid[:-1]), np.fft.rfftfreq(self.grid[-1])]

    def _divide(self, pull: Array) -> Array:
        spectrum = fft.rfftn(pull, self.axes, self.grid)
        spectrum *= self._inverse
        return fft.irfftn(spectrum, self.axes, self.grid, overwrite=True)


class ConvolutionMetric(FourierMetric):
    """For a blur that is a crop of a periodic one. It shares the blur's FFTs: four in all."""

    operator: FftBlur

    def __init__(self, blur: FftBlur, scales: Sequence[float], like: Array) -> None:
        super().__init__(blur, abs(blur.transfer_beside(like)) ** 2, scales, like)

    @property
    def grid(self) -> Shape:
        return self.operator.grid

    def solve(self, pull: Array, data_pull: Array) -> tuple[Array, Array]:
        blur = self.operator
        spectrum, twin = _side_by_side(
            pull,
            lambda: blur.adjoint_spectrum(data_pull),
            lambda: fft.rfftn(pull, self.axes, self.grid),
        )
        checkpoint()
        spectrum += twin
        spectrum *= self._inverse
        twin[...] = spectrum
        move, seen = _side_by_side(
            pull, lambda: blur.scene_of(spectrum), lambda: blur.image_of(twin)
        )
        return move, seen


def reflected_power(blur: FftBlur, like: Array) -> Array:
    """A bound on ``A*A`` after a DCT, for a reflecting blur; exact if its kernel is symmetric.

    The mirrored image repeats with twice its length, and each of its parts shows the image as
    one mirror image of the kernel blurs it.
    """
    xp, space = namespace(like), blur.input_shape[blur.axes[0] :]
    power = zeros((*blur.kernel.shape[: blur.axes[0]], *space), like)
    for kernel in blur.mirror_images():
        real = _typed(kernel, like)
        spectrum = fft.joined(real, xp.zeros_like(real))
        for axis, n in zip(blur.axes, space, strict=True):
            along_last = xp.moveaxis(spectrum, axis, -1)
            real, imaginary = (
                kernel_spectrum(part(along_last), (2 * n,))[..., :n] for part in (xp.real, xp.imag)
            )
            spectrum = xp.moveaxis(real + 1j * imaginary, -1, axis)
        power += abs(spectrum) ** 2
    return power
