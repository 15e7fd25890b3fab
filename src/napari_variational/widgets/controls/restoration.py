"""The controls that restoration panels share: noise, regulariser and strength."""

from typing import Any

from napari_variational.restoration.model import Model
from napari_variational.restoration.registry import NOISE_MODELS, PRIORS
from napari_variational.widgets.controls.basic import LogSlider, OptionalNumber, choice
from napari_variational.widgets.controls.form import Form

_AUTOMATIC = ("automatic", "auto")
_NOISES = [
    _AUTOMATIC,
    *((model.label, name) for name, model in NOISE_MODELS.items() if model.label),
]
_REGULARIZERS = [_AUTOMATIC, *((prior.label, name) for name, prior in PRIORS.items())]
# Each: the job's keyword, the label, the tooltip, and the noise or regulariser it belongs to.
_NUMBERS = (
    ("noise_level", "Noise level", "The noise's standard deviation, if known.", "gaussian"),
    ("gain", "Gain", "Intensity units per photon.", "poisson"),
    (
        "offset",
        "Camera offset",
        "What a pixel reads in the dark. It stays in the result.",
        "poisson",
    ),
    ("huber", "Huber threshold", "Gradients below this are smoothed, not flattened.", "huber"),
    ("tgv_ratio", "TGV ratio", "The cost of bends relative to that of steps.", "tgv"),
)


class RestorationControls:
    def __init__(self, form: Form) -> None:
        tooltip = "What the noise looks like. Grain that grows with brightness is Poisson noise."
        self.noise = form.add(choice("noise", "Noise", tooltip, _NOISES), option=True)
        tooltip = "What the clean image is made of: the regulariser."
        self.regularizer = form.add(
            choice("regularizer", "Preserve", tooltip, _REGULARIZERS), option=True
        )
        tooltip = "A multiple of the automatic weight. More is smoother."
        self.strength = form.add(LogSlider("strength", "Strength", tooltip), option=True)
        tooltip = "The factor of the regulariser in the energy. Strength multiplies it."
        self.weight = form.add(
            OptionalNumber("weight", "Weight", tooltip), option=True, advanced=True
        )
        tooltip = "Instead of a weight: the smoothest image within this distance (RMS) of the data."
        self.sigma = form.add(
            OptionalNumber("sigma", "Noise bound", tooltip, empty="none"),
            option=True,
            advanced=True,
            when=lambda: self._uses("gaussian"),
        )
        for name, label, tooltip, owner in _NUMBERS:
            form.add(
                OptionalNumber(name, label, tooltip),
                option=True,
                advanced=True,
                when=lambda owner=owner: self._uses(owner),  # type: ignore[misc]
            )

    def _uses(self, name: str) -> bool:
        model = Model(self.noise.value, self.regularizer.value).resolved()
        return name in (model.noise, model.regularizer)


def describe_restoration(parameters: dict[str, Any]) -> str:
    if rows := parameters.get("per_channel"):
        common = parameters | {"per_channel": None}
        return " ".join(
            f"Channel {number}. "
            + describe_restoration(common | row | {"weight": common["weight"] * row["strength"]})
            for number, row in enumerate(rows)
        )
    names = {"weight": "weight", "gain": "gain", "offset": "offset"}
    if parameters.get("noise") == "gaussian":
        names["noise_level"] = "noise level"
    found = [
        f"{word} {_in_digits(parameters[name])}"
        for name, word in names.items()
        if parameters.get(name) is not None
    ]
    if parameters.get("regularizer") == "hessian":
        found.append("smooth prior")
    if parameters.get("refine"):
        found.append("then refined")
    return ", ".join(found).capitalize() + "." if found else ""


def _in_digits(value: float) -> str:
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
