import pytest
from gui import Screen


@pytest.fixture
def screen(make_napari_viewer, qtbot):
    """A real viewer on a small screen, and the means to use it."""
    screen = Screen(make_napari_viewer(show=True), qtbot)
    yield screen
    screen.finish()
