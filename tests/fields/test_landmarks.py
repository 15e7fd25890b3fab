import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from napari_variational.fields import load_landmarks, save_landmarks

PAIRS = [[[1.5, 2], [30, 40]], [[5, 6.25], [70, 80]]]
OURS = "reference_y,reference_x,moving_y,moving_x\n1.5,2,5,6.25\n30,40,70,80\n"
BIGWARP = (
    '"Pt-0","true","6.25","5.0","2.0","1.5"\n"Pt-1","false","1","2","3","4"\n'
    '"Pt-2","true","9.0","9.0","Infinity","Infinity"\n"Pt-3","true","80","70","40","30"\n'
)


def german(text):
    text = text.replace(",", ";").replace(".", ",").replace('"', "").replace("\n", "\r\n")
    return text.replace("true", "WAHR").replace("false", "FALSCH")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        OURS,
        BIGWARP,
        german(OURS),
        german(BIGWARP),
        "Schnitt 3, Färbung 2;;;\n\n" + german(OURS) + ";;;\n",
        "name,active,mx,my,fx,fy\n" + BIGWARP,
        OURS.replace(",", "\t"),
        OURS.replace(",", ", "),
        OURS.partition("\n")[2].replace(",", " "),
        "n,X moving (px),Y moving (px),Fixed X,Fixed Y\n1,6.25,5,2,1.5\n2,80,70,40,30\n3,1,1,,\n",
    ],
)
def test_tables_are_read_as_programs_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert load_landmarks(tmp_path / "a.csv").tolist() == PAIRS


def test_each_image_may_have_its_own_file(tmp_path):
    (tmp_path / "a.csv").write_text(" ,Area,X,Y\n1,0,2,1.5\n2,0,40,30\n")
    (tmp_path / "b.csv").write_text("index,axis-0,axis-1\n0,5,6.25\n1,70,80\n")
    assert load_landmarks(tmp_path / "a.csv", tmp_path / "b.csv").tolist() == PAIRS
    (tmp_path / "b.csv").write_text("x,y\n1,2\n")
    with pytest.raises(ValueError, match=r"2 points in 2D, but .* has 1 points"):
        load_landmarks(tmp_path / "a.csv", tmp_path / "b.csv")


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    arrays(float, st.sampled_from([(2, 1, 2), (2, 4, 3)]), elements=st.floats(-1e4, 1e4)),
    st.booleans(),
)
def test_saved_pairs_come_back(tmp_path_factory, pairs, bigwarp):
    path, sizes = tmp_path_factory.mktemp("pairs") / "a.csv", {"spacing": 0.5, "moving_spacing": 4}
    save_landmarks(path, pairs, bigwarp=bigwarp, **sizes)
    np.testing.assert_allclose(load_landmarks(path, **sizes), pairs, atol=1e-12)


def test_bigwarp_gets_the_moving_point_first_in_calibrated_units(tmp_path):
    save_landmarks(tmp_path / "a.csv", PAIRS, bigwarp=True, spacing=(2, 4), moving_spacing=1)
    assert (tmp_path / "a.csv").read_text().startswith('"Pt-0","true","6.25","5.0","8.0","3.0"\n')


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        (OURS.replace("70", "7O"), "line 3 has '7O'"),
        (OURS + "1,2,3\n", "line 4 has only 3"),
        ("x1,y1,x2,y2\n1,2,3,4\n", "which column is which"),
        (" ,X,Y\n1,2,3\n", "one image"),
        ("1,5,2,5,3,5,4,5\n", "8 columns"),
        (BIGWARP.replace("true", "false"), "no pair"),
        (BIGWARP.replace("false", "maybe"), "line 2 has 'maybe'"),
    ],
)
def test_what_cannot_be_read_says_why(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_landmarks(tmp_path / "a.csv")
