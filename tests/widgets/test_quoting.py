import pytest

from napari_variational.widgets.recipes.texts import _quoted_for_windows


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        ("--weight=0.5", "--weight=0.5"),
        ("0:5,0:7", '"0:5,0:7"'),
        (r"C:\Ann's data\a&b.tif", r'''"C:\Ann's data\a&b.tif"'''),
        (r"\\server\d$\$(calc).tif", r"'\\server\d$\$(calc).tif'"),
        ("Ann's `n.tif", "'Ann''s `n.tif'"),
        ("\u201ca\u201d \u2019.tif", "'\u201ca\u201d \u2019\u2019.tif'"),
    ],
)
def test_powershell_expands_nothing_in_a_name(word, quoted):
    assert _quoted_for_windows(word) == quoted
