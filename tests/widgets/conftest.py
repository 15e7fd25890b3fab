import pytest
from gui import Desk, Screen
from napari.components import ViewerModel


@pytest.fixture
def screen(make_napari_viewer, qtbot):
    """A real viewer on a small screen, and the means to use it."""
    screen = Screen(make_napari_viewer(show=True), qtbot)
    yield screen
    screen.finish()


@pytest.fixture
def desk(qtbot):
    """The same means, for a test that needs no canvas and no real dock."""
    desk = Desk(ViewerModel(), qtbot)
    yield desk
    desk.finish()
