"""The subcommand that compiles the kernels ahead of time."""

import time
from collections.abc import Sequence

from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.rehearsal import KINDS, rehearse
from napari_variational.kernels.compilation import cache_folder


def compile_jobs(names: Sequence[str], axes: int | None) -> None:
    if (folder := cache_folder()) is None:
        raise OSError(
            "No folder for the compiled code can be written. Name one in NUMBA_CACHE_DIR."
        )
    for job in names or JOBS:
        began = time.perf_counter()
        for kind in KINDS:
            if axes in (None, kind.axes):
                rehearse(job, kind)
        print(
            f"{job.replace('_', '-')}: ready after {time.perf_counter() - began:.0f} s", flush=True
        )
    print(f"The compiled code is in {folder}.")
