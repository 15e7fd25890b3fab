"""The control that makes the channel layers of one image one input."""

from magicgui.widgets import CheckBox
from napari.layers import Image, Layer
from napari.viewer import Viewer

from napari_variational.widgets.layers.channels import channels_of, composite_of

_TOOLTIP = "Solve the layers of this image as its channels, or else only the chosen layer."


class ChannelSwitch(CheckBox):
    """It is on for the channels of one file, and for blended layers that are all selected."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__(text="All channels", tooltip=_TOOLTIP)
        self._viewer, self._is_users_choice = viewer, False
        self.offered: list[Layer] = []
        self.native.clicked.connect(self._on_click)

    def show_layer(self, layer: Image | None) -> None:
        earlier = self.offered
        self.offered = [] if layer is None else composite_of(self._viewer, layer)
        if len(self.offered) < 2:
            self.offered = []
        elif self.offered != earlier:
            if layer not in earlier:  # another image
                self._is_users_choice = False
            is_selected = set(self.offered) <= set(self._viewer.layers.selection)
            if not self._is_users_choice:
                with self.changed.blocked():
                    self.value = is_selected or len(channels_of(self._viewer, layer)) > 1
        self.text = f"All {len(self.offered)} channels"
        self.tooltip = "\n".join([_TOOLTIP, *(other.name for other in self.offered)])

    def _on_click(self) -> None:
        self._is_users_choice = True
