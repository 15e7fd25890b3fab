"""The outcome of each file, and the hidden folder of receipts and drafts that lets a run resume."""

import hashlib
import json
import os
import shutil
import uuid
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from napari_variational._atomic import atomic_path
from napari_variational._errors import Caution, Doubt, InputError, gravest_first, marked, of_kind
from napari_variational.io.formats import files_of
from napari_variational.io.suffixes import is_litter, is_zarr, suffix_of
from napari_variational.tracking.ctc import is_ctc_file

HIDDEN = ".napari-variational"
_VERSION = 1
_NAME_LENGTH = 12
CTC_ENDING = ".ctc"


class Step(NamedTuple):
    fraction: float
    stage: str


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """How one file of a batch went.

    Attributes
    ----------
    input : Path
    scene : int or None
        Which image of the file it is, counted from 0, if all of several were solved.
    outputs : tuple of Path
    status : {"solved", "skipped", "failed"}
        "skipped" means that an earlier run made these outputs from the same input and recipe.
    error : str
        Why it failed.
    converged, iterations, gap, criterion, parameters, notes
        As in the job's result; for a file solved in tiles, those of the worst tile. For a
        chain, those of the worst step, the notes of all and the parameters of the last.
    warnings : tuple of str
        Those of ``notes`` that the user should act on.
    doubts : tuple of str
        Those of ``warnings`` that say why the result cannot be trusted, even if it has converged.
    methods : str
        A paragraph for a paper, with every step of a chain.
    steps : tuple of dict
        For each step of a chain its "job", "converged", "iterations", "gap", "criterion" and
        "parameters". Empty for a single job.
    counts : tuple of int
        For `segment` and `track`, the number of objects in each frame. A lone image has one.
    seconds : float
        For reading, solving and writing.
    """

    input: Path
    scene: int | None = None
    outputs: tuple[Path, ...] = ()
    status: Literal["solved", "skipped", "failed"]
    error: str = ""
    converged: bool = False
    iterations: int = 0
    gap: float | None = None
    criterion: str = "gap"
    parameters: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    methods: str = ""
    steps: tuple[dict[str, Any], ...] = ()
    counts: tuple[int, ...] = ()
    seconds: float = 0.0

    def __post_init__(self) -> None:
        """The three lists agree, whether the notes come from a job or from a stored record."""
        notes = gravest_first(marked(self.notes, self.warnings, self.doubts))
        kinds = {"warnings": of_kind(Caution, notes), "doubts": of_kind(Doubt, notes)}
        vars(self).update(notes=notes, **kinds)


def totals(outcomes: Collection[Outcome]) -> str:
    """Such as "3 solved, 1 failed, 1 doubtful."."""
    counts = Counter[str](outcome.status for outcome in outcomes)
    counts["not converged"] = sum(o.status != "failed" and not o.converged for o in outcomes)
    counts["doubtful"] = sum(bool(outcome.doubts) for outcome in outcomes)
    return ", ".join(f"{count} {word}" for word, count in counts.items() if count) + "."


def stamp(path: Path) -> list[int]:
    """Changes whenever the file, or any file in the folder, does."""
    walk = os.walk(path)
    files = (Path(top, name) for top, _, names in walk for name in names if not is_litter(name))
    count = size = latest = 0
    for about in map(Path.stat, files if path.is_dir() else [path]):
        count, size, latest = count + 1, size + about.st_size, max(latest, about.st_mtime_ns)
    return [count, size, latest]


def _stamp_if_any(path: Path) -> list[int] | None:
    return stamp(path) if path.exists() else None


def digest(value: Any) -> str:
    return hashlib.sha256(to_json(value).encode()).hexdigest()


def to_json(value: Any) -> str:
    def plain(item: Any) -> Any:
        return item.tolist() if hasattr(item, "tolist") else str(item)

    return json.dumps(value, default=plain)


def write_json(path: Path, value: Any) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(to_json(value))


def read_json(path: Path) -> Any:
    """None if the file is missing or damaged: the work is then done again."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


def check_apart(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse to write over an input, into one, or over a folder that holds one."""
    sources = {_identity(source): source for source in inputs if os.path.exists(source)}
    holders = {
        _identity(up): source for source in sources.values() for up in source.resolve().parents
    }
    for target in targets:
        around = [path for path in (target, *target.resolve().parents) if path.exists()]
        touched = [sources.get(_identity(path)) for path in around]
        if target.exists():
            touched.append(holders.get(_identity(target)))
        if source := next(filter(None, touched), None):
            raise InputError(
                f"Cannot write {target}: that would change the input {source}. "
                "Choose another output."
            )


def _identity(path: Path) -> object:
    """The same for every name of a file: links, and other cases of its letters."""
    about = path.stat()
    return (about.st_dev, about.st_ino) if about.st_ino else path.resolve()


def work_folder(target: Path) -> Path:
    """Its name is short, as Windows refuses paths of 260 characters."""
    if target.parent.parent.name == HIDDEN:  # a step of a chain
        return target.with_suffix("")
    return target.parent / HIDDEN / digest(target.name)[:_NAME_LENGTH]


class Workspace:
    """The making of one input's outputs, which lie in one folder.

    ``key`` stands for everything that they depend on. Without one, nothing is resumed.
    """

    def __init__(self, targets: Sequence[Path], key: str | None, overwrite: bool) -> None:
        self.targets, self.key, self.overwrite = targets, key, overwrite
        self.folder = work_folder(targets[0])
        self._receipt = self.folder.with_name(f"{digest(targets[0].name)[:24]}.json")
        if key is None:  # it takes no turn, and a cancelled run may still be clearing up
            self.folder = self.folder.with_name(uuid.uuid4().hex[:_NAME_LENGTH])

    def receipt(self) -> dict[str, Any] | None:
        """What `commit` recorded, if the outputs are still those that this key gave."""
        found = read_json(self._receipt)
        if not self._is_mine(found) or not all(self._is_as_made(t, found) for t in self.targets):
            return None
        return found["outcome"]

    def check_free(self) -> None:
        receipt = read_json(self._receipt)
        for target in self.targets:
            is_plain = target.is_dir() and not is_zarr(target)
            names = [n for n in (os.listdir(target) if is_plain else ()) if not is_litter(n)]
            if names and not (target.suffix == CTC_ENDING and all(map(is_ctc_file, names))):
                raise FileExistsError(f"Cannot write {target}: it is a folder of other files.")
            if target.is_file() and len(files_of(target)) > 1:
                raise FileExistsError(
                    f"Cannot write {target}: it is a part of a multi-file image. Choose another."
                )
            is_own = self._is_mine(receipt) and self._is_as_made(target, receipt)
            if os.path.lexists(target) and not (self.overwrite or is_own):
                raise FileExistsError(f"{target} exists already. Pass --overwrite to replace it.")

    def open(self, detail: Any = None) -> None:
        """Keep unfinished work if it has this key and ``detail``; else start with none."""
        label = digest([_VERSION, self.key, detail])
        if read_json(self.folder / "key.json") != label:
            shutil.rmtree(self.folder, ignore_errors=True)
            for suffix in ("", ".steps") if self.key else ():  # where release 0.2 kept its work
                shutil.rmtree(self._receipt.with_suffix(suffix), ignore_errors=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        write_json(self.folder / "key.json", label)

    def draft(self, target: Path) -> Path:
        """Where an output is made."""
        return (
            self.folder / str(self.targets.index(target)) / f"r{suffix_of(target) or target.suffix}"
        )

    def commit(self, outcome: dict[str, Any] | None = None) -> None:
        """Move the drafts into place. The receipt comes first, so no kill can orphan an output.

        A further target without a draft is one that this input does not get.
        """
        self.check_free()
        (self.folder / "key.json").unlink()  # from here on the drafts are not whole
        if outcome is not None:
            stamps = {target.name: _stamp_if_any(self.draft(target)) for target in self.targets}
            receipt = {"version": _VERSION, "key": self.key, "stamps": stamps, "outcome": outcome}
            write_json(self._receipt, receipt)
        for target in self.targets:
            if target == self.targets[0] or self.draft(target).exists():
                with atomic_path(target) as temporary:
                    shutil.move(self.draft(target), temporary)
            elif target.exists():  # it belongs to an earlier result
                shutil.move(target, self.folder / f"old-{self.targets.index(target)}")
        self.discard()

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        if self.key is None:
            with suppress(OSError):  # it holds the receipts of other runs
                self.folder.parent.rmdir()

    def _is_mine(self, receipt: Any) -> bool:
        is_known = isinstance(receipt, dict) and receipt.get("version") == _VERSION
        return is_known and self.key is not None and receipt["key"] == self.key

    def _is_as_made(self, target: Path, receipt: Any) -> bool:
        return receipt["stamps"].get(target.name, ()) == _stamp_if_any(target)
