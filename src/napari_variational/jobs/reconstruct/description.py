"""What `reconstruct` takes and gives."""

from collections.abc import Mapping
from typing import Any

from napari_variational.core.declaration import (
    ARRAY,
    NUMBER,
    REQUIRED,
    SWITCH,
    TEXT,
    WHOLE,
    Argument,
    Description,
)
from napari_variational.jobs import common

DOMAINS = ("dct", "fourier", "haar", "undecimated-haar")
PRIORS = ("tv", "wavelet")


def _has_bands(options: Mapping[str, Any]) -> bool:
    return options.get("domain") == "undecimated-haar"


DESCRIPTION = Description(
    name="reconstruct",
    package=__name__.rpartition(".")[0],
    summary="Find the most regular image that has the known coefficients.",
    takes=(
        Argument(
            "coefficients",
            ARRAY,
            REQUIRED,
            "The image's orthonormal transform. NaN counts as not known.",
            is_stacked=_has_bands,
        ),
        Argument(
            "known",
            ARRAY,
            REQUIRED,
            "Nonzero where a coefficient was measured.",
            is_marks=True,
            is_broadcast=True,
            is_stacked=_has_bands,
        ),
        Argument("domain", TEXT, REQUIRED, "The transform.", DOMAINS),
        Argument(
            "prior",
            TEXT,
            "tv",
            "What is minimised: the total variation, or the L1 norm of the Haar details.",
            PRIORS,
        ),
        Argument(
            "sigma",
            NUMBER,
            None,
            "The root-mean-square error allowed in the known coefficients. By default there is "
            "none.",
        ),
        Argument(
            "levels",
            WHOLE,
            None,
            "The depth of the 'haar' transform. By default, as many as the shortest axis allows.",
        ),
        Argument(
            "centred",
            SWITCH,
            False,
            "Whether the Fourier coefficients have the zero frequency in the middle.",
        ),
        Argument(
            "complex_image",
            SWITCH,
            False,
            "Whether the image behind Fourier coefficients has a phase. The result is then "
            "complex.",
        ),
        *common.AXES,
        *common.solver(
            "The relative primal-dual residual at which to stop, 1e-3 by default.", 20_000
        ),
    ),
    arrays=("coefficients", "known"),
)
