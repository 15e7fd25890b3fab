"""Operators, functions and `Problem`: the parts from which a model is composed."""

from napari_variational.convex.functions.base import Function
from napari_variational.convex.functions.data_terms import (
    AbsoluteDistance,
    FixedValues,
    KullbackLeibler,
    NoiseBall,
    SquaredDistance,
)
from napari_variational.convex.functions.norms import GroupNorm
from napari_variational.convex.functions.simple import Box, OnFirst, Zero
from napari_variational.convex.operators.base import Identity, OfFirst, Operator
from napari_variational.convex.operators.gradient import Gradient
from napari_variational.convex.operators.second_order import GradientMinusSlope, SymmetricGradient
from napari_variational.convex.problem import Measure, Problem, State, Term

__all__ = [
    "AbsoluteDistance",
    "Box",
    "FixedValues",
    "Function",
    "Gradient",
    "GradientMinusSlope",
    "GroupNorm",
    "Identity",
    "KullbackLeibler",
    "Measure",
    "NoiseBall",
    "OfFirst",
    "OnFirst",
    "Operator",
    "Problem",
    "SquaredDistance",
    "State",
    "SymmetricGradient",
    "Term",
    "Zero",
]
