import pytest
from gui import Desk, Screen
from napari.components import ViewerModel

from napari_variational.widgets.controls import devices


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


@pytest.fixture(autouse=True)
def gpus(monkeypatch):
    """Those that the panels find. The real search takes seconds."""
    found = {}
    monkeypatch.setattr(devices, "find_devices", lambda: {"cpu": "CPU", **found})
    devices.search.cache_clear()
    return found
