"""What the user is told: errors that name a bad input, and notes that call for attention."""

import logging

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
