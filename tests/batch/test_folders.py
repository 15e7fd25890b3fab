"""The axes that the names of a folder's files stand for."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_variational._errors import Caution
from napari_variational.io.folders import stacked
from napari_variational.io.picture import Picture


def joined(names):
    """Each file holds its own place in ``names``."""
    files = [Path(f"{name}.tif").absolute() for name in names]
    return stacked(files[::-1], lambda file: Picture(np.full((1, 1), files.index(file))))


def check(pattern, axes, *values):
    picture = joined([pattern.format(*each) for each in itertools.product(*values)])
    assert (picture.axes, picture.shape) == (axes + "YX", (*map(len, values), 1, 1))
    assert picture.data[()].ravel().tolist() == list(range(np.prod(picture.shape)))
    return picture


@pytest.mark.parametrize(
    ("pattern", "axes", "values", "names"),
    [
        ("exp_{}_t{}", "CT", [["w1GFP", "w2DAPI"], range(1, 12)], ["GFP", "DAPI"]),
        ("e_{}_s{}_t{}", "CQT", [["w1CSU 488", "w2Trans"], "12", "123"], ["CSU 488", "Trans"]),
        ("img_00000000{}_{}_00{}", "TCZ", ["01", ["Cy5", "DAPI"], "012"], ["Cy5", "DAPI"]),
        ("img_channel00{}_position000_time00{}_z00{}", "CTZ", ["01", "012", "01"], None),
        ("a_z{}_{}", "ZC", ["123", ["AF488", "Cy3", "Cy5"]], ["AF488", "Cy3", "Cy5"]),
        ("a_{}_{}", "CZ", [["Cy3", "Cy5"], "123"], ["Cy3", "Cy5"]),
        ("{}{}", "CZ", [["DAPI", "GFP"], ["001", "002", "003"]], ["DAPI", "GFP"]),
        ("a_{}_t{}", "CT", [["GFP_long", "Texas Red"], "12"], ["GFP_long", "Texas Red"]),
        ("cell 3 {}", "C", [["DAPI", "mCherry"]], ["DAPI", "mCherry"]),
        ("a_{}nm_z{}", "CZ", [["405", "488", "561"], "12"], ["405nm", "488nm", "561nm"]),
        ("a_z{}", "Z", [["0.0", "0.5", "1.0", "1.5"]], None),
        ("a_z{}_c{}", "ZC", [["-1", "-0.5", "0", "0.5", "1"], "12"], None),
        ("a_t{}", "T", [["0,25", "0,5", "0,75", "1"]], None),
        ("a-{}", "Z", [["8", "9", "10"]], None),
        ("2021.03.{}", "Z", [["08", "09", "10"]], None),
        ("a_{}.{}", "QQ", ["12", ["001", "002", "003"]], None),
    ],
)
def test_names_give_axes(pattern, axes, values, names):
    picture = check(pattern, axes, *values)
    assert picture.metadata.get("names") == names
    assert not any(isinstance(note, Caution) for note in picture.notes)


def test_a_unit_gives_the_axis_and_its_step():
    picture = check("a_{}min_{}um", "TZ", ["0", "2.5", "5"], ["0.00", "0.33", "0.67", "1.00"])
    assert picture.scale[:2] == pytest.approx((2.5, 1 / 3))
    assert picture.units[:2] == ("minute", "micrometer")


def test_what_is_guessed_or_missing_is_told():
    assert "taken as channels" in check("{}_z{}", "CZ", ["actin", "nuclei"], "12").notes[0]
    assert "taken as positions" in check("{}0{}", "QZ", "ABC", "12").notes[0]
    assert "no one pattern" in check("{}", "Z", ["a", "b 2", "c"]).notes[0]
    assert "jump after 0.5" in check("z{}", "Z", ["0", "0.5", "1.5"]).notes[0]
    assert "jump after 7" in check("z{}", "Z", ["1", "4", "7", "11"]).notes[0]
    with pytest.raises(ValueError, match=r"2 x 2 files .* there are 3"):
        joined(["DAPI_t1", "GFP_t1", "GFP_t2"])


def test_a_number_that_follows_from_the_others_is_no_axis():
    names = [f"{2 * t + c:04}_t{t}_c{c}_{17 * t + 3 * c}msec" for t, c in np.ndindex(3, 2)]
    assert joined(names).axes == "TCYX"


STAINS = st.lists(
    st.sampled_from(["DAPI", "EGFP", "Cy3", "Cy5", "Alexa 488", "BF", "mCherry-2"]),
    min_size=2,
    max_size=4,
    unique=True,
)


@settings(max_examples=150)
@given(st.permutations("TZC"), STAINS, st.sampled_from("_- "), st.sampled_from([1, 0.25, 1.5]))
def test_drawn_names(order, stains, separator, step):
    values = {"T": ["t9", "t10", "t11"], "Z": [f"Z{step * n:g}" for n in range(3)]}
    values["C"] = sorted(stains, key=str.lower)
    pattern = separator.join(["run2", "{}", "{}", "{}"])
    picture = check(pattern, "".join(order), *(values[letter] for letter in order))
    assert picture.metadata["names"] == values["C"]
