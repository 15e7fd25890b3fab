"""The public surface, one promise a line. ``python tests/surface.py`` prints it."""

import inspect
import io
import re
import types
from contextlib import redirect_stdout, suppress

import napari_variational as nv
from napari_variational.cli import main
from napari_variational.comparison.result import Run
from napari_variational.inpainting.run import FilledHole
from napari_variational.jobs.declarations import STEPS

# Users reach these through results, not by name.
UNNAMED = {"Comparison.runs[]": Run, "InpaintResult.holes[]": FilledHole}
# Users never make these, so their constructors are not public.
ONLY_RETURNED = (Warning, nv.Result, nv.Progress, nv.algorithms.Solution)
ONLY_RETURNED += (nv.batch.Outcome, nv.batch.TiledResult, nv.Analysis, nv.ChannelAnalysis)
ONLY_RETURNED += (nv.Appearance, nv.fields.Speeds)


def promises():
    yield from _of_module("", nv)
    for name, value in UNNAMED.items():
        yield from _of_members(name, value)
    yield from (f"algorithm={name}" for name in nv.list_algorithms())
    for command in (*(job.replace("_", "-") for job in STEPS), "run", "measure"):
        with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
            main([command, "--help"])
        options = re.findall(r"^  (-\S.*?)(?:  |$)", text.getvalue(), re.MULTILINE)
        flags = re.findall(r"(?:^|(?<= ))--?[a-z][a-z-]*", " ".join(options))
        yield from (f"napari-variational {command} {flag}" for flag in flags)


def _of_module(prefix, module):
    for name in module.__all__:
        value, path = getattr(module, name), prefix + name
        yield path
        if isinstance(value, types.ModuleType):
            yield from _of_module(f"{path}.", value)
        elif inspect.isclass(value):
            yield from _of_members(path, value)
            if not issubclass(value, ONLY_RETURNED):
                yield from _of_parameters(path, value)
        else:
            yield from _of_parameters(path, value)


def _of_members(path, cls):
    names = {*vars(cls), *inspect.get_annotations(cls)}
    for interface in {nv.convex.Function, nv.convex.Operator} & set(cls.__mro__[1:]):
        names -= set(vars(interface))
    for name in sorted(name for name in names if not name.startswith("_")):
        yield f"{path}.{name}"
        if inspect.isroutine(member := getattr(cls, name, None)) and callable(member):
            yield from _of_parameters(f"{path}.{name}", member)


def _of_parameters(path, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name == "self" or parameter.name.startswith("_"):
            continue
        where = f"{place}: " if parameter.kind < parameter.KEYWORD_ONLY else ""
        default = parameter.default
        shown = "..." if callable(default) else repr(default)
        yield f"{path}({where}{parameter.name}{'' if default is parameter.empty else f'={shown}'})"


if __name__ == "__main__":
    print(*promises(), sep="\n")
