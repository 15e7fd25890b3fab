"""The worker's side of a batch."""

import os
import queue
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from napari_variational._stopping import Stopped, stoppable
from napari_variational.batch.naming import check_output
from napari_variational.batch.outcome import explain
from napari_variational.batch.planning import Batch, Event, plan_batch
from napari_variational.batch.reading import Reading
from napari_variational.batch.recipe import Recipe
from napari_variational.batch.workspace import HIDDEN
from napari_variational.engine.results import Progress
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import bare_progress
from napari_variational.widgets.recipes.chains import chain_recipe
from napari_variational.widgets.recipes.storing import Store


@dataclass(frozen=True)
class Work:
    """``news`` gets the `Batch` and then its events, as a runner would drop some of them."""

    recipe: Path | Sequence[Request]
    inputs: Path
    output: Path
    reading: Reading
    planning: dict[str, Any]
    cluster: tuple[int | None, str | None]
    news: "queue.SimpleQueue[Batch | Event]" = field(default_factory=queue.SimpleQueue)
    # Unlike the runner's own stop, this ends only once the tiles and the cluster have.
    stop: threading.Event = field(default_factory=threading.Event)

    def steps(self) -> Iterator[Progress[Any]]:
        output = f"{self.output}{os.sep}"  # a folder, even if its name has a dot
        check_output(output)
        try:
            batch = plan_batch(self._recipe(), self.inputs, output, self.reading, **self.planning)
        except OSError as error:
            raise ValueError(explain(error)) from error
        self.news.put(batch)
        with (
            closing(batch.events(*self.cluster)) as events,
            suppress(Stopped),
            stoppable(self.stop),
        ):
            while not self.stop.is_set() and (event := next(events, None)) is not None:
                self.news.put(event)
                yield bare_progress()
        yield bare_progress(done=True)

    def _recipe(self) -> Recipe | Path:
        if isinstance(self.recipe, Path):
            return self.recipe
        # Beside the results, where a cluster sees them. Of the layers this reads only where they
        # came from; comparing and copying their pixels is too slow for the GUI thread.
        return chain_recipe(self.recipe, Store(self.output / HIDDEN / "recipe"))
