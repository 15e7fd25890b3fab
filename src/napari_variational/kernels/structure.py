"""Recognise the problems that the fused sweep can solve."""

import math
from typing import NamedTuple

import numpy as np

from napari_variational.convex import (
    AbsoluteDistance,
    FixedValues,
    Gradient,
    GradientMinusSlope,
    GroupNorm,
    KullbackLeibler,
    NoiseBall,
    OnFirst,
    Problem,
    SquaredDistance,
    SymmetricGradient,
)
from napari_variational.kernels.losses import Absolute, Counts, Fixed, Square
from napari_variational.kernels.sweep import Regularizer

DataTerm = SquaredDistance | AbsoluteDistance | KullbackLeibler | FixedValues | NoiseBall

# Exact types: a user's subclass may compute something else.
LOSSES = {
    SquaredDistance: Square,
    AbsoluteDistance: Absolute,
    KullbackLeibler: Counts,
    FixedValues: Fixed,
    NoiseBall: Square,
}


class Structure(NamedTuple):
    data: DataTerm
    gradient: Gradient
    regularizer: Regularizer
    separate: bool  # each axis has its own norm
    second_order: bool


def recognise(problem: Problem) -> Structure | None:
    """The parts of a pointwise data term plus TV, Huber or TGV; None for any other problem."""
    norms = [f for f, _ in problem.terms if type(f) is GroupNorm and isinstance(f.weight, float)]
    if len(norms) != len(problem.terms) or not all(norm.weight > 0 for norm in norms):
        return None
    data, first, last = problem.g, problem.terms[0].operator, problem.terms[-1].operator
    weight = float(norms[0].weight)
    if len(norms) == 1 and type(first) is Gradient:
        gradient, regularizer = first, Regularizer(weight, norms[0].huber, 0.0, 0.0)
    elif (
        len(norms) == 2
        and type(data) is OnFirst
        and type(first) is GradientMinusSlope
        and type(last) is SymmetricGradient
        and first.gradient.scales == last.gradient.scales
        and norms[0].axes == norms[1].axes
        and 0 in norms[0].axes
        and not (norms[0].huber or norms[1].huber)
    ):
        data, gradient = data.function, first.gradient
        regularizer = Regularizer(weight, 0.0, norms[1].weight, first.coupling)
    else:
        return None
    if not isinstance(data, DataTerm) or type(data) not in LOSSES or len(gradient.axes) > 3:
        return None
    leading = gradient.input_shape[: -len(gradient.axes)]
    channel_axes = set(range(1, len(leading) + 1))
    grouped = set(norms[0].axes) - {0}
    fits = (
        grouped <= channel_axes
        and (grouped == channel_axes or math.prod(leading) == 1)
        and data.target.shape == gradient.input_shape
        and data.target.dtype in (np.float32, np.float64)
    )
    separate = 0 not in norms[0].axes
    return Structure(data, gradient, regularizer, separate, len(norms) == 2) if fits else None
