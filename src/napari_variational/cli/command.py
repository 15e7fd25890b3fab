"""From the words of a command to a batch, its summary and its exit code."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import napari_variational as nv
from napari_variational._errors import FORESEEN, InputError, explain
from napari_variational.batch.recipe import Recipe, with_device
from napari_variational.cli.parser import JOB_PREFIX, PROGRAM, flag_of, parse
from napari_variational.jobs.declarations import STEPS

WRONG_USE, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code.

    Parameters
    ----------
    arguments : sequence of str, optional
        The words after the program's name; by default those of this process.
    """
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        options = parse(words)
    except SystemExit as end:
        return int(end.code or 0)
    try:
        return {"compile": _compile, "measure": _measure}.get(options["job"], _run)(options)
    except FORESEEN as error:
        print(f"{PROGRAM}: error: {explain(error)}", file=sys.stderr)
        return WRONG_USE
    except KeyboardInterrupt:
        print("Interrupted. Give the same command again to go on.", file=sys.stderr)
        return INTERRUPTED


def _compile(options: dict[str, Any]) -> int:
    from napari_variational.cli.compiling import compile_jobs

    compile_jobs(options["jobs"], options["ndim"])
    return 0


def _measure(options: dict[str, Any]) -> int:
    from napari_variational.cli.measuring import measure_files

    return measure_files(options)


def _run(options: dict[str, Any]) -> int:
    from napari_variational.cli.reporting import Reporter, check_summary, write_summary

    recipe_file = options.get("recipe")
    recipe, summary = _take_recipe(options), options.pop("summary")
    if summary is not None:
        check_summary(Path(summary), recipe_file, options["overwrite"])
    with Reporter(recipe.job, options.pop("quiet"), options.pop("verbose")) as reporter:
        outcomes = nv.batch.run(
            recipe,
            **options,
            methods=summary is None,
            on_progress=reporter.progress,
            on_outcome=reporter.outcome,
        )
    if summary is not None:
        write_summary(Path(summary), recipe, outcomes)
    return reporter.conclude(outcomes)


def _take_recipe(options: dict[str, Any]) -> Recipe:
    """Remove from ``options`` what describes the job."""
    keys = [key for key in options if key.startswith(JOB_PREFIX)]
    given = {key.removeprefix(JOB_PREFIX): options.pop(key) for key in keys}
    if (job := options.pop("job")) == "run":
        recipe = with_device(Recipe.load(options.pop("recipe")), options.pop("device"))
        for name, file in given.items():
            recipe = _with_input(recipe, name, file)
        return recipe
    arguments = STEPS[job].arguments
    files = {k: v for k, v in given.items() if "array" in arguments[k].kinds and isinstance(v, str)}
    return Recipe(job, {name: value for name, value in given.items() if name not in files}, files)


def _with_input(recipe: Recipe, name: str, file: str) -> Recipe:
    """The file goes to the steps that have this input; failing that, to the one that takes it."""
    steps = list(recipe.steps)
    chosen = [i for i, step in enumerate(steps) if name in step.inputs or step.parameters.get(name)]
    if not chosen:
        chosen = [i for i, step in enumerate(steps) if name in STEPS[step.job].arguments]
        if recipe.before and len(chosen) != 1:
            which = "Several steps take it: name it in the recipe" if chosen else "No step takes it"
            raise InputError(f"{flag_of(name)} was given. {which}.")
    for index in chosen or [0]:
        kept = {key: value for key, value in steps[index].parameters.items() if key != name}
        inputs = steps[index].inputs | {name: file}
        steps[index] = replace(steps[index], parameters=kept, inputs=inputs)
    return Recipe.chain(steps)
