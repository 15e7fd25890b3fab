"""A recipe carries what marks have taught, because their positions mean nothing in other files."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_variational.jobs.catalogue import JOBS
from napari_variational.widgets.base.request import Request


def without_positions(panel: Any) -> Request:
    """The panel's request, with what its marks teach in their place."""
    request: Request = panel.make_request()
    job = JOBS[request.job_name]
    if not job.learned or (learned := panel.learned_from(request)) is None:
        return request
    inputs = {
        name: load for name, load in request.inputs.items() if not job.arguments[name].is_marks
    }
    return replace(request, inputs=inputs | {job.learned: lambda: learned})


def store_learned(learned: Any, folder: Path, stem: str) -> Path:
    """It is named by its content, so that none replaces another."""
    path = folder / f"{stem}-{learned._digest[:12]}{learned._suffix}"
    folder.mkdir(parents=True, exist_ok=True)
    if not path.exists():  # a batch knows a file by its date, and would start again
        learned.save(path)
    return path
