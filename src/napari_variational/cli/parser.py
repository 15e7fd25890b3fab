"""The subcommands, their help, and a job's arguments as words of a command."""

import argparse
import difflib
import json
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import napari_variational as nv
from napari_variational.core.declaration import Argument
from napari_variational.io.suffixes import DTYPES
from napari_variational.jobs.declarations import JOBS, STEPS

PROGRAM = "napari-variational"
JOB_PREFIX = "job:"  # tells the job's own arguments from the command's
_EXAMPLES = f"""examples:
  {PROGRAM} denoise cells.tif -o clean.tif
  {PROGRAM} deconvolve stacks/ -o sharp/ --psf psf.tif --dtype same
  {PROGRAM} run tuned.json huge.ome.zarr -o results/ --workers 4

'{PROGRAM} COMMAND --help' lists a command's options."""
_MEASURE = "Measure the size, shape, position and intensity of numbered objects."
_ENDING = """A run that was stopped goes on where it was when the same command is given
again. What it had finished is skipped, even with --overwrite.

exit codes:
  0 all done   1 a file failed   2 wrong use; nothing was done
  3 all written, but one is doubtful or has not converged   130 interrupted"""


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def parse_value(argument: Argument, text: str) -> Any:
    """Numbers, lists with commas, or "none". What is left is text, or the name of a file."""
    kinds = argument.kinds
    if text.lower() == "none" and "null" in kinds:
        return None
    try:
        value = json.loads(text) if text.startswith("[") else parse_numbers(text)
    except (ValueError, RecursionError, argparse.ArgumentTypeError):
        if kinds & {"text", "array"}:
            return text
        raise argparse.ArgumentTypeError(f"expected {metavar(argument)}, not {text!r}") from None
    if isinstance(value, list) or kinds & {"whole", "number"}:
        return value
    return [value] if "list" in kinds else text


def format_value(value: Any) -> str:
    """The inverse of `parse_value`."""
    if not isinstance(value, list):
        return "none" if value is None else str(value)
    is_flat = len(value) > 1 and not any(isinstance(item, list | dict) for item in value)
    return ",".join(map(str, value)) if is_flat else json.dumps(value, separators=(",", ":"))


def parse_numbers(text: str) -> Any:
    """One number, or a list of them."""
    try:
        values = [
            int(w) if w.strip().lstrip("+-").isdecimal() else float(w) for w in text.split(",")
        ]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers with commas, not {text!r}") from None
    return values if len(values) > 1 else values[0]


def parse_region(text: str) -> list[int | slice]:
    cuts: list[int | slice] = []
    try:
        for part in text.split(","):
            start, colon, stop = part.strip().partition(":")
            if colon:
                cuts.append(slice(int(start) if start else None, int(stop) if stop else None))
            else:
                cuts.append(int(start))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected ranges such as 5,0:256,: not {text!r}"
        ) from None
    return cuts


def metavar(argument: Argument) -> str:
    kinds = argument.kinds
    if argument.choices and "text" in kinds:
        return "{" + ",".join(argument.choices) + "}"
    if "array" in kinds:
        return "FILE"
    if "table" in kinds:
        return "JSON"
    if "text" in kinds:
        return "NAME"
    word = "N" if "whole" in kinds and "number" not in kinds else "NUMBER"
    return f"{word}[,...]" if "list" in kinds else word


def parse(words: Sequence[str]) -> dict[str, Any]:
    """The options that the words give. Like argparse, it exits on a mistake or after help."""
    joined: list[str] = []
    for word in words:  # argparse would take a list such as -3,2 for an option
        if re.match(r"-\.?\d", word) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    parser, command = _make_parser(joined)
    options, unknown = parser.parse_known_args(joined or ["--help"])
    if unknown:
        flags = re.findall(r"(?<= )--[a-z-]+", command.format_help())
        close = difflib.get_close_matches(unknown[0].partition("=")[0], flags, n=1)
        advice = f"Did you mean {close[0]}?" if close else "See --help."
        command.error(f"unrecognized arguments: {' '.join(unknown)}. {advice}")
    return vars(options)


def _make_parser(words: Sequence[str]) -> tuple[argparse.ArgumentParser, argparse.ArgumentParser]:
    """The parser, and that of the subcommand that the words name. Only this gets its options."""
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,  # an abbreviation would break when an option is added
    }
    parser = argparse.ArgumentParser(
        PROGRAM,
        description="Variational imaging on files, folders and data larger than memory.",
        epilog=_EXAMPLES,
        **style,
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {nv.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    chosen = parser
    for job in (*STEPS, "run"):
        name = job.replace("_", "-")
        summary = "Run a recipe: one job, or a chain." if job == "run" else STEPS[job].summary
        recipe = "RECIPE " if job == "run" else ""
        command = commands.add_parser(
            name,
            prog=f"{PROGRAM} {name}",
            usage=f"%(prog)s {recipe}IN... -o OUT [options]",
            help=summary.rstrip(".").replace("%", "%%"),
            description=summary,
            epilog=_ENDING,
            **style,
        )
        command.set_defaults(job=job)
        if name in words[:1]:
            _add_options(chosen := command, job)
    command = commands.add_parser(
        "measure",
        prog=f"{PROGRAM} measure",
        usage="%(prog)s LABELS... -o TABLE.csv [options]",
        help=_MEASURE.rstrip("."),
        description=_MEASURE,
        allow_abbrev=False,
    )
    command.set_defaults(job="measure")
    if "measure" in words[:1]:
        _add_measuring_options(chosen := command)
    command = commands.add_parser(
        "compile",
        prog=f"{PROGRAM} compile",
        help="Compile the solvers now, so that no first run waits for that",
        description="Compile what the jobs need with their default settings, for planes and "
        "volumes of any type. It takes about a minute, and holds for this kind of processor.",
        allow_abbrev=False,
    )
    command.set_defaults(job="compile")
    command.add_argument("jobs", metavar="JOB", nargs="*", type=_job_name, help="Default: all.")
    command.add_argument("--ndim", type=int, choices=(2, 3), help="Only for planes, or volumes.")
    return parser, command if "compile" in words[:1] else chosen


def _job_name(word: str) -> str:
    if (job := word.replace("-", "_")) not in JOBS:
        names = ", ".join(name.replace("_", "-") for name in JOBS)
        raise argparse.ArgumentTypeError(f"{word!r} is no job. Choose from: {names}.")
    return job


def _add_options(command: argparse.ArgumentParser, job: str) -> None:
    if job == "run":
        command.add_argument("recipe", metavar="RECIPE", help="A JSON file.")
    what = "Images or folders of them: TIFF, Zarr, ND2, CZI, LIF, NIfTI, MRC, PNG, JPEG, NPY."
    if job in STEPS and STEPS[job].varying:
        what += " They are the moving images; see --reference."
    if job == "track":
        what = "Time series of labels, from any program, or folders of them."
    command.add_argument("inputs", metavar="IN", nargs="+", help=what)
    command.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        required=True,
        help="A folder; or for one input a file, whose suffix names the format.",
    )
    if job == "run":
        command.add_argument(
            "--device",
            metavar="NAME",
            help="Where the steps that take a device run, instead of where the recipe says: cpu, "
            "cuda, cuda:N or mps.",
        )
        group = command.add_argument_group("files instead of those that the recipe names")
        arrays = {
            name
            for other in STEPS.values()
            for name, argument in other.arguments.items()
            if "array" in argument.kinds and name != other.main
        }
        for name in sorted(arrays):
            group.add_argument(
                flag_of(name), dest=JOB_PREFIX + name, metavar="FILE", default=argparse.SUPPRESS
            )
    else:
        group = command.add_argument_group("the model")
        for name, argument in STEPS[job].arguments.items():
            if name not in (STEPS[job].main, "spacing"):
                _add_job_option(group, argument)
    _add_file_options(command, has_tracks=job in ("track", "run"))
    _add_running_options(command)


def _add_job_option(group: Any, argument: Argument) -> None:
    words = argument.in_files or argument.plain_help
    if argument.is_required:
        words = f"Required. {words}"
    elif argument.default is not None:
        words += f" Default: {argument.default}."
    how: dict[str, Any] = {"type": partial(parse_value, argument), "metavar": metavar(argument)}
    if "switch" in argument.kinds:
        how = {"action": argparse.BooleanOptionalAction}
    group.add_argument(
        flag_of(argument.name),
        dest=JOB_PREFIX + argument.name,
        default=argparse.SUPPRESS,
        help=words.replace("%", "%%"),
        **how,
    )


def _add_file_options(command: argparse.ArgumentParser, *, has_tracks: bool) -> None:
    add = command.add_argument_group("reading").add_argument
    add(
        "--axes",
        help="A letter for each axis, instead of the file's: Z, Y, X (space), T (time), "
        "C (channels), S (RGB). For example TZCYX.",
    )
    add(
        "--spacing",
        type=parse_numbers,
        metavar="Z,Y,X",
        help="The voxel size, instead of the file's. It is written to the result.",
    )
    add("--unit", help="The unit of the voxel size, such as um.")
    add(
        "--region",
        type=parse_region,
        metavar="A:B,...",
        help="Solve only this box, such as 12,0:512,0:512.",
    )
    add("--level", type=int, default=0, metavar="N", help="The level of a pyramid; 0 is finest.")
    add(
        "--scene",
        type=lambda text: int(text) if text.isdecimal() else text,
        help="The number from 0, or the name, of one image or position of each file. "
        "Default: all of them, or the first if OUT is a file.",
    )
    add("--channel", type=int, metavar="N", help="Solve only this channel, counted from 0.")
    add("--stack", action="store_true", help="Take each folder's files as the planes of one image.")
    add(
        "-r",
        "--recursive",
        action="store_true",
        help="Look into subfolders, and keep them in OUT.",
    )
    add = command.add_argument_group("writing").add_argument
    add(
        "--format",
        help="tif, ome.tif, png, npy, zarr or ome.zarr. Default: each input's own, or else tif.",
    )
    add(
        "--dtype",
        choices=DTYPES,
        help="Round to this type and report any clipping; 'same' is the input's. "
        "Default: floating point, and 'same' for PNG.",
    )
    if has_tracks:
        words = "Write tracks in the Cell Tracking Challenge's layout too, in a folder NAME.ctc."
        add("--ctc", action="store_true", help=words)
    add("--overwrite", action="store_true", help="Replace existing files, but never an input.")
    add(
        "--summary",
        metavar="FILE",
        help="Write each file's parameters, gap, time and methods into one JSON file.",
    )
    add("-q", "--quiet", action="store_true", help="Print only errors and warnings.")
    add("-v", "--verbose", action="store_true", help="Print every note, not only the warnings.")


def _add_measuring_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("inputs", metavar="LABELS", nargs="+", help="Files of labels, or folders of them.")
    add("-o", "--output", metavar="TABLE.csv", required=True, help="One table for all files.")
    add(
        "--image",
        metavar="PATH",
        help="The intensities: a file, or a folder in which each image's name begins that of its "
        "labels, as a.tif does a_cp_masks.png. Its voxel size is used.",
    )
    add("--channel", type=int, metavar="N", help="Measure only this channel, counted from 0.")
    for flag, which in (("--min-size", "smaller"), ("--max-size", "larger")):
        words = f"Leave out objects of a {which} area or volume, in the table's unit."
        add(flag, type=float, metavar="NUMBER", help=words)
    add("--exclude-border", action="store_true", help="Leave out objects that touch the border.")
    add("--axes", help="A letter for each axis of the labels, such as TYX or ZYX.")
    words = "The voxel size, instead of the files'."
    add("--spacing", type=parse_numbers, metavar="Z,Y,X", help=words)
    add("--unit", help="The unit of the voxel size, such as um.")
    add("-r", "--recursive", action="store_true", help="Look into subfolders.")
    add("--overwrite", action="store_true", help="Replace an existing table.")
    add("-q", "--quiet", action="store_true", help="Print only errors and warnings.")


def _add_running_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("large data").add_argument
    sides: dict[str, Any] = {"type": parse_numbers, "metavar": "N[,...]"}
    add(
        "--tile",
        help="Solve in tiles of this size. Default: only what is too large to solve whole.",
        **sides,
    )
    add("--halo", help="The tiles' overlap. Default: from the weight and the PSF.", **sides)
    add("--workers", type=int, metavar="N", help="Start a local Dask cluster of N processes.")
    add("--scheduler", metavar="ADDRESS", help="Join a Dask cluster that sees the same files.")
