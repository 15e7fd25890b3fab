from pathlib import Path

import pytest
from napari.layers import Layer
from npe2 import PluginManifest
from npe2.manifest.utils import import_python_name

from napari_variational.io.suffixes import READABLE

MANIFEST = PluginManifest.from_file(
    Path(__file__).parents[1] / "src/napari_variational/napari.yaml"
)
COMMANDS = {command.id: command.python_name for command in MANIFEST.contributions.commands}


def test_every_command_imports_and_every_panel_is_in_a_layers_menu():
    assert all(callable(import_python_name(name)) for name in COMMANDS.values())
    menus = MANIFEST.contributions.menus
    in_menus = {item.command for menu in menus if "/layers/" in menu for item in menus[menu]}
    assert {widget.command for widget in MANIFEST.contributions.widgets} == in_menus


def test_napari_is_offered_every_format():
    patterns = MANIFEST.contributions.readers[0].filename_patterns
    assert all(any(map(Path(f"a{suffix}").match, patterns)) for suffix in READABLE)


@pytest.mark.parametrize("sample", MANIFEST.contributions.sample_data, ids=lambda s: s.key)
def test_samples_make_named_layers(sample):
    layers = import_python_name(COMMANDS[sample.command])()
    assert [Layer.create(*layer).name for layer in layers] == [
        meta["name"] for _, meta, _ in layers
    ]
    assert layers
