"""Priors and noise models from other packages.

Derive a frozen dataclass from `Prior` or `NoiseModel`, and name it in an entry point of the group
``napari_variational.priors`` or ``napari_variational.noise_models``. The entry point's name is
then a choice for ``regularizer`` or ``noise`` in `denoise`, `deconvolve` and `zoom`. Each field
that is made with `option` becomes a keyword of these calls, an option of the command, and a
control in the panels.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from napari_variational._types import Array
from napari_variational.convex import Function
from napari_variational.core import declaration
from napari_variational.restoration import noise_models, priors

__all__ = ["NoiseModel", "Prior", "option"]


def option(
    default: float | bool,
    help: str,
    *,
    label: str,
    at_least: float | None = None,
    above: float | None = None,
) -> Any:
    """Declare a field of type float, int or bool as a parameter.

    Parameters
    ----------
    default : float or bool
    help : str
        For the docstring, the command's help and the control's tooltip.
    label : str
        That of the control.
    at_least, above : float, optional
        The bounds that a value is checked against.
    """
    return declaration.option(default, help, label=label, at_least=at_least, above=above)


class _OfGradient(priors.TotalVariation):
    is_norm_of_gradient = False


@dataclass(frozen=True, kw_only=True)
class Prior(_OfGradient):
    """A convex function of the image's gradient.

    Attributes
    ----------
    label : str
        Its text in the panels.
    description : str
        Its words in ``result.methods``, such as "an elastic net of the gradient".
    """

    label: ClassVar[str] = "from a plugin"
    description: ClassVar[str] = "a prior from a plugin"

    @abstractmethod
    def of_gradient(self, weight: float) -> Function:
        """``weight`` times the prior, for a gradient of shape ``(axes, channels, *space)``."""

    def in_units(self, scale: float) -> Self:
        """The same prior for the image divided by ``scale``, as the solver sees it.

        A parameter that is an intensity must be divided too.
        """
        return self


@dataclass(frozen=True, kw_only=True)
class NoiseModel(noise_models.NoiseModel):
    """A convex data term. The automatic weight is that of least SURE for the estimated noise.

    Attributes
    ----------
    label, description : str
        As in `Prior`.
    """

    label: ClassVar[str] = "from a plugin"
    description: ClassVar[str] = "a data term from a plugin"

    @abstractmethod
    def term(self, target: Array, known: Array | None, bounds: tuple[float, float]) -> Function:
        """The data term for ``target``, over the ``known`` elements and within ``bounds``."""

    def in_units(self, scale: float) -> Self:
        """As in `Prior`. The term must then be the original one divided by ``scale``."""
        return self
