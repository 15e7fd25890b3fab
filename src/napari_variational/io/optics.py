"""What a file records about the microscope, for `Picture.metadata["optics"]`."""

import math
from typing import Any

# By the first letters of the medium's name, on which the makers agree.
_INDICES = {"oil": 1.515, "gly": 1.47, "sil": 1.406, "wat": 1.333, "air": 1.0, "dry": 1.0}


def positive(value: Any) -> float | None:
    """Files write 0, -1 or nothing for what they do not know."""
    try:
        return float(value) if 0 < float(value) < math.inf else None
    except (TypeError, ValueError):
        return None


def described(
    aperture: Any, index: Any, medium: Any = None, mode: Any = None, pinhole: Any = None
) -> dict[str, Any]:
    """``mode`` is the file's word for the kind of microscope; ``pinhole`` is in Airy units."""
    kind = str(mode or "").lower()
    found = {
        "numerical_aperture": positive(aperture),
        "refractive_index": positive(index) or _INDICES.get(str(medium).lower()[:3]),
        "microscope": "confocal" if "confocal" in kind else "widefield" if "wide" in kind else None,
        "pinhole": positive(pinhole),
    }
    known = {key: value for key, value in found.items() if value is not None}
    return {"optics": known} if known else {}
