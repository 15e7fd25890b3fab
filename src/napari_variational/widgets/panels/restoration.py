"""The base of the Denoise, Deconvolve and Zoom panels."""

from typing import Any

from napari_variational.core.declaration import arguments_of
from napari_variational.restoration.model import Model
from napari_variational.restoration.parts import NOISE_MODELS, PRIORS
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.layers.region import SLICE_OR_VIEW


class RestorationPanel(JobPanel):
    joins_channels = True
    preview_scopes = SLICE_OR_VIEW

    def add_model(self) -> None:
        for name in ("noise", "regularizer", "strength"):
            self.add_option(name)

    def applies(self, name: str) -> bool:
        """The parameter of a noise model or a prior applies while that is chosen."""
        model = Model(self.controls.noise.value, self.controls.regularizer.value).named()
        if name in ("sigma", "noise_level"):
            return model.noise == "gaussian"
        owners = [
            kind
            for registry in (NOISE_MODELS, PRIORS)
            for kind in registry.values()
            if name in arguments_of(kind)
        ]
        return (
            not owners or NOISE_MODELS[model.noise] in owners or PRIORS[model.regularizer] in owners
        )

    def details(self, result: Any) -> str:
        return describe_restoration(result.parameters)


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
