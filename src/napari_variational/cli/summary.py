"""The JSON file that ``--summary`` writes."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import napari_variational as nv
from napari_variational._atomic import atomic_path, require_writable
from napari_variational.batch.outcome import Outcome
from napari_variational.batch.recipe import Recipe
from napari_variational.batch.workspace import read_json, to_json

_VERSION = 1


def check_summary(path: Path, recipe_file: str | None, overwrite: bool) -> None:
    """Before the work. An earlier summary may be replaced, so that a run can be resumed."""
    if path.suffix.lower() != ".json":
        raise ValueError(f"The summary's name must end in .json, but it is {path}.")
    require_writable(path.parent)
    if not os.path.lexists(path):
        return
    if recipe_file is not None and path.samefile(recipe_file):
        raise ValueError(f"Cannot write the summary to {path}: that is the recipe.")
    found = read_json(path)
    if not overwrite and not (isinstance(found, dict) and {"recipe", "files"} <= set(found)):
        raise FileExistsError(f"{path} exists already. Pass --overwrite to replace it.")


def write_summary(path: Path, recipe: Recipe, outcomes: Sequence[Outcome]) -> None:
    summary = {
        "version": _VERSION,
        "release": nv.__version__,
        "recipe": recipe.to_dict(),
        "files": [asdict(outcome) for outcome in outcomes],
    }
    # JSON has no infinity and no NaN, and only Python reads the words that stand for them.
    strict = json.loads(to_json(summary), parse_constant=lambda _: None)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(strict, indent=2) + "\n")
