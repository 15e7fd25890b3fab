"""The control that gives each axis of a layer its role."""

from magicgui.widgets import Container
from napari.layers import Image

from napari_variational.widgets.controls.basic import choice, pass_wheel_on
from napari_variational.widgets.layers.region import ROLES, default_roles, grid_shape

_TOOLTIP = (
    "space: neighbours along this axis are treated together.\n"
    "channel: the slices are colours or stains that share their edges.\n"
    "one by one: each slice is solved alone, with the same settings (time points, say)."
)


class AxisRoles(Container):
    def __init__(self) -> None:
        super().__init__(label="Axes", tooltip=_TOOLTIP, labels=False)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(2)

    @property
    def roles(self) -> list[str]:
        return [box.value for box in self]

    @roles.setter
    def roles(self, roles: list[str]) -> None:
        for box, role in zip(self, roles, strict=True):
            box.value = role

    def show_layer(self, layer: Image | None) -> None:
        """Offer the layer's axes, in the roles that they most likely have."""
        for box in list(self):
            self.remove(box)
            box.native.deleteLater()
        if layer is None:
            return
        for axis, length in enumerate(grid_shape(layer)):
            name = str(layer.axis_labels[axis])
            name = name if name[:1].isalpha() else f"axis {axis}"
            label = f"{name} ({length})"
            roles = [(f"{label}: {role}", role) for role in ROLES]
            self.append(choice(f"axis_{axis}", label, _TOOLTIP, roles))
        pass_wheel_on(self.native)
        with self.changed.blocked():
            self.roles = default_roles(layer)
