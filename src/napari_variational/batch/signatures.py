"""The jobs' arguments, read from their source.

Commands and recipes thus cannot drift from the functions, and yet import no solver.
"""

import ast
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_PYTHON_ONLY = ("callback", "warm_start")
# The kinds of JSON value that the names in an annotation allow.
_KINDS = {
    "None": {"null"},
    "bool": {"switch"},
    "int": {"whole"},
    "float": {"whole", "number"},
    "str": {"text"},
    "Algorithm": {"text"},
    "Sequence": {"list"},
    "tuple": {"list"},
    "ArrayLike": {"list", "array"},
    "Axes": {"null", "whole", "list"},
    "Spacing": {"null", "whole", "number", "list"},
}


@dataclass(frozen=True)
class Argument:
    name: str
    kinds: frozenset[str]
    default: str | None  # as source text; None if the argument is required
    help: str
    choices: tuple[str, ...]


@dataclass(frozen=True)
class Signature:
    summary: str
    arguments: dict[str, Argument]


@cache
def signature(job: str) -> Signature:
    function = _definition(_PACKAGE / "__init__.pyi", job)
    docstring = ast.get_docstring(function) or ""
    documented = _parameter_docs(docstring)
    given = function.args
    defaults = [None] * (len(given.args) - len(given.defaults)) + [*given.defaults]
    arguments = {}
    for node, default in zip(
        given.args + given.kwonlyargs, defaults + given.kw_defaults, strict=True
    ):
        if (name := node.arg) in _PYTHON_ONLY:
            continue
        words, choices = documented.get(name, ("", ()))
        if (other := re.match(r"As in (\w+)[.;]", words)) and other[1] != job:
            like = signature(other[1]).arguments.get(name)
            if like is not None:
                rest = words[other.end() :].strip()
                words, choices = f"{like.help} {rest[:1].upper()}{rest[1:]}".strip(), like.choices
        text = None if default is None else ast.unparse(default)
        arguments[name] = Argument(name, frozenset(_kinds(node.annotation)), text, words, choices)
    return Signature(_plain(docstring.partition("\n")[0]), arguments)


def _definition(path: Path, name: str) -> ast.FunctionDef:
    """The function of this name in a module, or in the module that it is imported from."""
    for node in ast.parse(path.read_bytes()).body:
        if isinstance(node, ast.FunctionDef) and node.name == name:
            return node
        if isinstance(node, ast.ImportFrom) and any(alias.name == name for alias in node.names):
            base = path.parents[node.level - 1] if node.level else _PACKAGE.parent
            module = base.joinpath(*(node.module or "").split("."))
            package = module / "__init__.py"
            return _definition(package if package.exists() else module.with_suffix(".py"), name)
    raise LookupError(f"{path} neither defines nor imports {name}.")


def _kinds(annotation: ast.expr | None) -> set[str]:
    if isinstance(annotation, ast.BinOp):
        return _kinds(annotation.left) | _kinds(annotation.right)
    if isinstance(annotation, ast.Subscript):
        return _kinds(annotation.value)
    return _KINDS.get(ast.unparse(annotation), set()) if annotation else set()


def _parameter_docs(docstring: str) -> dict[str, tuple[str, tuple[str, ...]]]:
    """The description and the listed choices of each name under numpydoc's "Parameters"."""
    section = docstring.partition("Parameters\n----------\n")[2]
    section = re.split(r"\n\w[\w ]*\n---", section)[0]
    found = {}
    for head, body in re.findall(r"^(\S.*)\n((?: .*\n?|\n)*)", section, re.MULTILINE):
        names, _, kind = head.partition(" : ")
        for name in names.split(", "):
            found[name] = _plain(body), tuple(re.findall(r'"([^"]+)"', kind))
    return found


def _plain(text: str) -> str:
    return " ".join(text.replace("`", "").split())
