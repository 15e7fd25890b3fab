"""What the command reports: a progress bar, each file's outcome, and the JSON summary."""

import json
import os
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self, TextIO

from tqdm import tqdm

import napari_variational as nv
from napari_variational._atomic import atomic_path, require_writable
from napari_variational._errors import InputError
from napari_variational.batch.plate import count_words, outliers
from napari_variational.batch.recipe import Recipe
from napari_variational.batch.workspace import Outcome, read_json, to_json, totals
from napari_variational.core.results import NOT_CONVERGED
from napari_variational.jobs.declarations import STEPS

FAILED, DOUBTFUL = 1, 3
_BAR = "{percentage:3.0f}%|{bar:24}| {elapsed}<{remaining} {desc}"
_VERSION = 1


class Reporter:
    def __init__(self, job: str, quiet: bool, verbose: bool) -> None:
        self._job, self._quiet, self._verbose = job, quiet, verbose
        self._bar = tqdm(total=1.0, bar_format=_BAR, leave=False, disable=quiet or None, miniters=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def progress(self, fraction: float, stage: str) -> None:
        self._bar.set_description_str(stage, refresh=False)
        self._bar.update(max(fraction - self._bar.n, 0))

    def outcome(self, outcome: Outcome) -> None:
        name = _name(outcome)
        if outcome.status == "failed":
            error = outcome.error.removeprefix(f"Cannot read {outcome.input}: ")
            say(f"{name}: FAILED: {error}", sys.stderr)
        elif not outcome.converged:
            say(f"{name}: {_not_converged(outcome)}", sys.stderr)
        for warning in (each for each in outcome.warnings if not each.endswith(NOT_CONVERGED)):
            kind = "DOUBTFUL" if warning in outcome.doubts else "warning"
            say(f"{name}: {kind}: {warning}", sys.stderr)
        if outcome.status != "failed" and not self._quiet:
            say(f"{name} -> {', '.join(map(_short, outcome.outputs))}", sys.stdout)
            if outcome.counts:
                say(f"  {count_words(outcome.counts)}", sys.stdout)
            say(f"  {_verdict(outcome)}", sys.stdout)
            for step in outcome.steps:
                say(f"  {step['job']}: {_settings(step['job'], step['parameters'])}", sys.stdout)
            if not outcome.steps:
                say(f"  {_settings(self._job, outcome.parameters)}", sys.stdout)
        for note in outcome.notes[len(outcome.warnings) :] if self._verbose else ():
            say(f"  note: {note}", sys.stdout)

    def conclude(self, outcomes: Sequence[Outcome]) -> int:
        """Print the totals, and give the exit code."""
        if not self._quiet:
            for number, side in outliers(dict(enumerate(o.counts for o in outcomes))).items():
                count = count_words(outcomes[number].counts)
                say(f"{_name(outcomes[number])}: {count} is {side} for this batch.", sys.stdout)
            say(totals(outcomes), sys.stdout)
        if any(outcome.status == "failed" for outcome in outcomes):
            return FAILED
        return DOUBTFUL if any(o.doubts or not o.converged for o in outcomes) else 0


def say(text: str, stream: TextIO) -> None:
    """Neither a name that the terminal cannot spell nor a closed pipe may end the batch."""
    encoding = stream.encoding or "utf-8"
    try:
        tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding), stream)
        stream.flush()
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def _name(outcome: Outcome) -> str:
    return _short(outcome.input) + ("" if outcome.scene is None else f", scene {outcome.scene}")


def _short(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _not_converged(outcome: Outcome) -> str:
    late = ", ".join(step["job"] for step in outcome.steps if not step["converged"])
    limit = f"the recipe's max_iter of {late}" if late else "--max-iter"
    return f"NOT CONVERGED (raise {limit})"


def _verdict(outcome: Outcome) -> str:
    state = "converged in" if outcome.converged else "stopped after"
    before = "done by an earlier run: " if outcome.status == "skipped" else ""
    if not outcome.iterations and "tol" not in outcome.parameters:  # nothing was solved
        return f"{before}{outcome.seconds:.1f} s"
    return (
        f"{before}{state} {outcome.iterations} iterations, "
        f"{outcome.criterion} {outcome.gap:.1e}, {outcome.seconds:.1f} s"
    )


def _settings(job: str, parameters: dict[str, Any]) -> str:
    """Those that are not the function's defaults."""

    def brief(value: Any) -> str:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return "(" + " ".join(f"{name}={brief(item)}" for name, item in value.items()) + ")"
        if isinstance(value, list | tuple):
            return ",".join(map(brief, value)) if len(value) <= 8 else "..."
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    defaults = {name: argument.default for name, argument in STEPS[job].arguments.items()}
    words = {
        name: brief(value)
        for name, value in parameters.items()
        if value is not None and repr(value) != repr(defaults.get(name))
    }
    return " ".join(f"{name}={word}" for name, word in words.items() if word)


def check_summary(path: Path, recipe_file: str | None, overwrite: bool) -> None:
    """Before the work. An earlier summary may be replaced, so that a run can be resumed."""
    if path.suffix.lower() != ".json":
        raise InputError(f"The summary's name must end in .json, but it is {path}.")
    require_writable(path.parent)
    if not os.path.lexists(path):
        return
    if recipe_file is not None and path.samefile(recipe_file):
        raise InputError(f"Cannot write the summary to {path}: that is the recipe.")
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
