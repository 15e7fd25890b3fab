"""A hook for MkDocs: the jobs' docstrings are made at run time, unseen by mkdocstrings."""

import re
import textwrap

import napari_variational as nv
from napari_variational.jobs.declarations import JOBS


def _section(name):
    head, _, rest = getattr(nv, name).__doc__.partition("Parameters\n---")
    returns, _, example = rest.partition("Returns\n-------\n")[2].partition("Examples\n--------\n")
    rows = ["| Argument | Default | Meaning |", "|---|---|---|"]
    for keyword, argument in JOBS[name].keywords.items():
        default = "required" if argument.is_required else f"`{argument.default!r}`"
        listed = ", ".join(
            f"`{choice!r}`" for choice in argument.choices if isinstance(choice, str)
        )
        rows.append(
            f"| `{keyword}` | {default} | {argument.help}{listed and f' One of {listed}.'} |"
        )
    kind, _, words = returns.partition("\n")
    parts = [f"### `napari_variational.{name}`", head, "\n".join(rows)]
    parts += [f"Returns a `{kind}`. {textwrap.dedent(words)}", f"```pycon\n{example}\n```"]
    return "\n\n".join(parts)


def on_page_markdown(markdown, **_):
    pattern = rf"^::: napari_variational\.({'|'.join(JOBS)})$"
    return re.sub(pattern, lambda found: _section(found[1]), markdown, flags=re.MULTILINE)
