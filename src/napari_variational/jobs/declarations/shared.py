"""The arguments that several jobs take alike."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from napari_variational.core.declaration import REQUIRED, Arguments, option

if TYPE_CHECKING:
    from napari_variational._types import Axes, Spacing

_MASKING = {True: "mask them", False: "use as they are", None: "mask unless the energy is stated"}


def image_option(more: str = "NaN marks a missing pixel.") -> Any:
    return option(REQUIRED, f"With 1, 2 or 3 spatial axes. {more}")


def strength_option(label: str, more: str = "", **bounds: float) -> Any:
    words = f"Multiplies the weight, whether given or automatic. More is smoother. {more}"
    return option(1.0, words.strip(), label=label, slider=(0.1, 10), **bounds)


def masking_option(stated_by: str) -> Any:
    return option(
        None,
        "Whether to mask bad pixels (hot, dead, saturated, padding); see `analyze`. By default "
        f"they are masked, unless {stated_by} is given: then they are only kept out of the "
        "automatic choices. If it is off, they are not looked for.",
        choices=_MASKING,
        label="Bad pixels",
    )


def time_option(use: str, stated_by: str) -> Any:
    """For a job that solves frames with the help of their neighbours. See ``follows_time``."""
    words = f"The axis of a time series. {use}"
    return option(
        None,
        f"{words} In ``batch_axes`` instead, its frames are solved one by one.",
        in_files=f"{words} By default the file's T axis, unless {stated_by} or --batch-axes is "
        "given; 'none' solves the frames one by one.",
    )


def algorithm_option(more: str = "'auto' takes the fastest method that fits the model.") -> Any:
    return option("auto", f"See `list_algorithms`. {more}", label="Algorithm")


def device_option(more: str = "") -> Any:
    return option(
        "cpu",
        "Where the iterations run: 'cpu', an NVIDIA GPU ('cuda', or 'cuda:1' for the second) or "
        "Apple's ('mps'). GPUs need PyTorch, from the extra ``gpu``. 'torch-cpu' runs their code "
        f"on the CPU, slowly. {more}".strip(),
    )


def tol_option(words: str) -> Any:
    return option(None, words, at_least=0, label="Tolerance")


def max_iter_option(default: int | None, words: str = "The limit for each solve.") -> Any:
    return option(
        default,
        f"{words} Reaching it first gives ``converged=False`` and a `ConvergenceWarning`.",
        in_files=f"{words} Reaching it gives exit code 3.",
        at_least=1,
        label="Iteration limit",
    )


@dataclass(frozen=True, kw_only=True)
class WithAxes(Arguments):
    channel_axis: int | None = option(
        None,
        "The axis of colours or channels, which are solved together.",
        in_files="The axis of channels, which are solved together. By default the file's C or RGB "
        "axis; 'none' for no axis.",
    )
    batch_axes: Axes = option(
        None,
        "Axes whose slices are solved one by one, with the same parameters.",
        in_files="Axes whose slices are solved one by one, with the same parameters. By default "
        "the file's other axes that are not space, such as T.",
    )
    spacing: Spacing = option(None, "The pixel size along each spatial axis. The ratios matter.")


@dataclass(frozen=True, kw_only=True)
class WithAlpha(WithAxes):
    alpha: bool | None = option(
        None,
        "Whether the last channel is opacity, which has no say and is carried along. By default "
        "it is when ``channel_axis`` is the last axis and has length 4.",
        in_files="Whether the last channel is opacity, which has no say. By default it is in RGBA "
        "files.",
    )
