"""A PSF given by its formula, so that a recipe or a command can hold it as words."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import napari_variational as nv
from napari_variational._errors import InputError

_FORMULAS = ("confocal", "disc", "from_beads", "gaussian", "motion", "widefield")


@dataclass(frozen=True)
class Generated:
    """Calling it gives ``nv.psf.<function>(**arguments)``.

    A list of wavelengths gives a PSF for each channel, stacked on a first axis.
    """

    function: str
    arguments: Mapping[str, Any]

    def __call__(self) -> Any:
        if self.function not in _FORMULAS:
            known = ", ".join(_FORMULAS)
            raise InputError(f"'{self.function}' is no kind of PSF. Choose from: {known}.")
        make, wavelengths = getattr(nv.psf, self.function), self.arguments.get("wavelength")
        if not isinstance(wavelengths, list | tuple) or not wavelengths:
            return make(**self.arguments)
        import numpy as np  # not above, as the command's help would wait for it

        # The longest wavelength spreads furthest, so its shape has room for all.
        shape = make(**{**self.arguments, "wavelength": max(wavelengths)}).shape
        each = ({**self.arguments, "wavelength": length, "shape": shape} for length in wavelengths)
        return np.stack([make(**arguments) for arguments in each])

    def __str__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.arguments.items())
        return f"{self.function}({arguments})"

    @classmethod
    def parse(cls, text: str) -> "Generated | None":
        """The inverse of `str`, or None if the text is no call. Nothing in it is executed."""
        try:
            call = ast.parse(text.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):  # or nested too deeply
            return None
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            return None
        try:
            arguments = {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
        except ValueError:
            arguments = {}
        if call.args or len(arguments) < len(call.keywords):
            raise InputError(
                f"{text!r} needs named arguments with plain values, as in 'gaussian(sigma=2)'."
            )
        return cls(call.func.id, arguments)
