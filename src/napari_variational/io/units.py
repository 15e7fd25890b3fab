"""Units of length and time. Inside they have OME-Zarr's names; "" is none."""

import re

# Name: its symbol, its size in metres or seconds, and its other spellings.
_LENGTHS = {
    "picometer": ("pm", 1e-12, ("picometre",)),
    "angstrom": ("\N{LATIN CAPITAL LETTER A WITH RING ABOVE}", 1e-10, ()),
    "nanometer": ("nm", 1e-9, ("nanometre",)),
    "micrometer": ("\N{MICRO SIGN}m", 1e-6, ("um", "micron", "micrometre")),
    "millimeter": ("mm", 1e-3, ("millimetre",)),
    "centimeter": ("cm", 1e-2, ("centimetre",)),
    "inch": ("in", 0.0254, ("inches",)),
    "meter": ("m", 1.0, ("metre",)),
}
_TIMES = {
    "nanosecond": ("ns", 1e-9, ("nsec",)),
    "microsecond": ("\N{MICRO SIGN}s", 1e-6, ("us", "usec")),
    "millisecond": ("ms", 1e-3, ("msec",)),
    "second": ("s", 1.0, ("sec",)),
    "minute": ("min", 60.0, ()),
    "hour": ("h", 3600.0, ("hr",)),
    "day": ("d", 86400.0, ()),
}
_ALL = _LENGTHS | _TIMES
_NAMES = {
    spelling.casefold(): name  # this also folds the micro sign and the Greek mu into one
    for name, (sign, _, others) in _ALL.items()
    for spelling in (name, f"{name}s", sign, *others, *(f"{o}s" for o in others))
} | dict.fromkeys(("pixel", "pixels", "px", "dimensionless"), "")


def unit_name(text: object) -> str:
    """Any spelling as the name. ImageJ writes the micro sign as an escape."""
    word = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda m: chr(int(m[1], 16)), str(text or "").strip())
    return _NAMES.get(word.casefold(), word)


def symbol(name: str) -> str | None:
    return _ALL[name][0] if name in _ALL else None


def conversion(source: str, target: str) -> float | None:
    """What turns a length in ``source`` units into ``target`` units, if anything does."""
    if source in _LENGTHS and target in _LENGTHS:
        return _LENGTHS[source][1] / _LENGTHS[target][1]
    return 1.0 if source == target else None
