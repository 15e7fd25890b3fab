"""The input of a recipe that holds what marks have taught. It is a file, but no image."""

from pkgutil import resolve_name
from typing import Any

from napari_variational.batch.recipe import Recipe
from napari_variational.jobs.catalogue import JOBS


def learned_options(recipe: Recipe) -> dict[str, Any]:
    """The job reads the file itself."""
    name, files = JOBS[recipe.job].learned, recipe.files()
    return {name: files[name]} if name in files else {}


def check_learned(recipe: Recipe) -> None:
    """Raise if the file cannot be read."""
    job = JOBS[recipe.job]
    resolve_name(f"{job.package}.{job.learned}:load")(recipe.files()[job.learned])


def position_notes(recipe: Recipe) -> list[str]:
    """Marks are right only for the image that they were drawn on."""
    job = JOBS[recipe.job]
    return [
        f"The {name} are positions: they mark the same pixels in every file. For other images, "
        f"save the recipe from the panel, which stores their {job.learned} instead."
        for name in recipe.inputs
        if job.learned and job.arguments[name].is_marks
    ]
