"""The command `measure`."""

import sys
from typing import Any

from napari_variational._errors import Caution, explain
from napari_variational.batch.measuring import check_table, find_pairs, measure_file, write_table
from napari_variational.batch.plate import count_words
from napari_variational.batch.roles import Reading
from napari_variational.cli.reporting import FAILED, say
from napari_variational.io.suffixes import typed_path
from napari_variational.segmentation.measurements import Filter


def measure_files(options: dict[str, Any]) -> int:
    """A file that fails is named, and the table holds the others."""
    wanted = Filter(options["min_size"], options["max_size"], options["exclude_border"])
    reading = Reading(
        options["axes"], options["spacing"], options["unit"], None, 0, None, options["channel"]
    )
    table, image = typed_path(options["output"]), options["image"]
    check_table(table, options["overwrite"])
    inputs = [typed_path(name) for name in options["inputs"]]
    pairs = find_pairs(inputs, image and typed_path(image), table, options["recursive"])
    found, code = [], 0
    for given, images in pairs:
        try:
            found.append(measured := measure_file(given, images, reading, wanted))
        except Exception as error:
            why = explain(error, "Measure a part of it.").removeprefix(
                f"Cannot read {given.path}: "
            )
            say(f"{given.path}: FAILED: {why}", sys.stderr)
            code = FAILED
            continue
        for note in (note for note in measured.notes if isinstance(note, Caution)):
            say(f"{given.path}: warning: {note}", sys.stderr)
        if not options["quiet"]:
            say(f"{given.path}: {count_words(measured.counts)}", sys.stdout)
    if found:
        write_table(table, found)
    return code
