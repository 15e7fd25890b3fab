"""Have napari's own kernels compiled before the first mask or shape needs them.

That takes seconds, once for each installation, and napari does it on the GUI thread. Another
process fills Numba's cache meanwhile. A thread would hold the compiler's lock against our solvers.
"""

import hashlib
import os
import sys
from functools import cache
from importlib.metadata import version
from pathlib import Path

import napari
from qtpy.QtCore import QProcess, QStandardPaths

PROGRAM = """
import numpy as np
from napari.layers import Labels, Shapes
from napari.utils import DirectLabelColormap

colours = {0: "transparent", 1: "red", None: "cyan"}
Labels(np.ones((8, 8), np.uint16), colormap=DirectLabelColormap(color_dict=colours))
Shapes().add_polygons([[0, 0], [9, 0], [3, 3], [0, 9]])
for kind in (np.int32, np.uint32, np.int64):
    Labels(np.ones((8, 8), kind))
    Labels(np.ones((8, 8), kind), colormap=DirectLabelColormap(color_dict=colours))
"""


@cache
def warm_up_napari() -> None:
    if getattr(sys, "frozen", False):  # the executable is no interpreter
        return
    stamp = _stamp()
    try:
        stamp.parent.mkdir(parents=True, exist_ok=True)
        stamp.touch(exist_ok=False)
    except OSError:  # it has been done, or there is nowhere to keep it
        return
    process = QProcess()
    process.setProgram(sys.executable)
    process.setArguments(["-P", "-c", PROGRAM])  # -P: import nothing from the user's folder
    process.setStandardOutputFile(QProcess.nullDevice())
    process.setStandardErrorFile(QProcess.nullDevice())
    process.startDetached()


def _stamp() -> Path:
    """A file whose name changes with whatever empties the cache of these kernels."""
    source = Path(napari.__file__)
    facts = source, source.stat().st_mtime, version("numba"), os.environ.get("NUMBA_CACHE_DIR")
    folder = QStandardPaths.writableLocation(QStandardPaths.StandardLocation.GenericCacheLocation)
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:12]
    return Path(folder, "napari-variational", f"warmed-{digest}")
