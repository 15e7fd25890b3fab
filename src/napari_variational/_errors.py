"""What the user is told: errors that name a bad input, and notes that call for attention."""

import logging
import sys
import warnings
from collections.abc import Collection, Iterable

logger = logging.getLogger("napari_variational")


class InputError(ValueError):
    """An argument or a file that cannot be used. The message says why, and what to do."""


class InputTypeError(TypeError):
    """As `InputError`, for an argument of the wrong type."""


BAD_INPUT = InputError, InputTypeError
FORESEEN = (*BAD_INPUT, OSError, FloatingPointError)


class Caution(str):
    """A note that the user should act on. Results list these as their ``warnings``."""


class Doubt(Caution):
    """A warning that the result cannot be trusted."""


def prefixed(prefix: str, note: str) -> str:
    """The note after a prefix. A warning stays one."""
    return type(note)(prefix + note)


def gravest_first(notes: Iterable[str]) -> tuple[str, ...]:
    """Each note once: the doubts, then the other warnings, then the rest."""
    ranked = sorted(notes, key=lambda n: -isinstance(n, Caution) - isinstance(n, Doubt))
    return tuple(dict.fromkeys(ranked))


def of_kind(kind: type[Caution], notes: Iterable[str]) -> tuple[str, ...]:
    return tuple(note for note in notes if isinstance(note, kind))


def marked(notes: Iterable[str], cautions: Collection[str], doubts: Collection[str]) -> list[str]:
    """Notes that were stored as plain text, as the kinds that they were."""
    return [Doubt(n) if n in doubts else Caution(n) if n in cautions else n for n in notes]


def explain(error: BaseException, less_memory: str = "Choose a smaller region.") -> str:
    """An error in the user's terms. One that is not foreseen is logged with its traceback."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError):
        return f"There is not enough memory. {less_memory}"
    if isinstance(error, FORESEEN):
        return str(error)
    logger.error("An unexpected error; please report it.", exc_info=error)
    return f"Something went wrong ({type(error).__name__}): {error}"


def warn_at_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """A Python warning that points at the first line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals["__name__"].startswith("napari_variational."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
