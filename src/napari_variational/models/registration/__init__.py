"""Registration with large displacements, after Esser (2010, chapter 4)."""

from napari_variational.models.registration.job import register
from napari_variational.models.registration.result import RegistrationResult

__all__ = ["RegistrationResult", "register"]
