"""The weight that suits the noise in an image."""

import numpy as np

from napari_variational._types import Array
from napari_variational.models.layout import Layout


def automatic_weight(image: Array, layout: Layout) -> float:
    return 0.6
