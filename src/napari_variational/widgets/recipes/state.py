"""Reading a panel's controls for a recipe, and setting them from one."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from magicgui.widgets import PushButton

from napari_variational.batch.generated import Generated
from napari_variational.batch.recipe import Recipe
from napari_variational.jobs.declarations import JOBS
from napari_variational.widgets.controls.basic import LayerChoice, OptionalNumber
from napari_variational.widgets.controls.form import value_name
from napari_variational.widgets.layers.region import CHANNEL, ONE_BY_ONE, ROLES, SPACE

_FROM_LAYERS = ("channel_axis", "batch_axes", "spacing", "moving_spacing", "initial", "landmarks")


def state_of(panel: Any) -> dict[str, Any]:
    """The settings that are not the job's own arguments."""
    state: dict[str, Any] = {"axes": panel.axes.roles}
    for name, control in panel.form.controls(options=False).items():
        if isinstance(control, LayerChoice):
            state[name] = None if control.layer is None else control.layer.name
        elif not isinstance(control, PushButton):
            # It has no value; or it holds no number, which the panel says if that matters.
            with suppress(AttributeError, ValueError):
                state[name] = getattr(control, value_name(control))
    return state


def restore(panel: Any, recipe: Recipe) -> list[str]:
    """Set the controls, and give sentences on whatever they cannot express."""
    with panel.status.not_live():
        others = panel.form.controls(options=False)
        for name, control in others.items():
            for values in (recipe.panel, recipe.parameters):  # an edited parameter wins
                if name in values:
                    _set(control, values[name])
        for name, control in panel.form.controls(options=True).items():
            empty = None if isinstance(control, OptionalNumber) else _default(recipe.job, name)
            _set(control, recipe.parameters.get(name, empty))
        _set_roles(panel, recipe)
        if name := JOBS[recipe.job].learned:
            panel.take_learned(recipe.files().get(name))
        panel.form.refresh()
    return _differences(panel, recipe)


def _default(job: str, name: str) -> Any:
    argument = JOBS[job].arguments.get(name)
    return None if argument is None or argument.is_required else argument.default


def _set(control: Any, value: Any) -> None:
    """A value that the control refuses is left out; `_differences` then names it."""
    if isinstance(control, LayerChoice):
        named = [layer for layer in control.choices if getattr(layer, "name", None) == value]
        if named:
            control.value = named[0]
        return
    with suppress(ValueError, TypeError, AttributeError):
        setattr(control, value_name(control), tuple(value) if isinstance(value, list) else value)


def _set_roles(panel: Any, recipe: Recipe) -> None:
    count, parameters = len(panel.axes), recipe.parameters
    roles = recipe.panel.get("axes")
    if roles is None and count and {"channel_axis", "batch_axes"} & set(parameters):
        ndim, batch = count + panel.source.layer.rgb, parameters.get("batch_axes")
        named = dict.fromkeys(batch if isinstance(batch, list) else [batch], ONE_BY_ONE)
        named[parameters.get("channel_axis")] = CHANNEL
        roles = [named.get(axis, named.get(axis - ndim, SPACE)) for axis in range(count)]
    if isinstance(roles, list) and len(roles) == count and all(role in ROLES for role in roles):
        panel.axes.roles = roles


def _differences(panel: Any, recipe: Recipe) -> list[str]:
    sentences = [
        f"Its {name} is the file {path}; here the chosen layer is used."
        for name, path in recipe.files().items()
        if name != JOBS[recipe.job].learned
    ]
    try:
        request = panel.make_request()
        options: Mapping[str, Any] = request.options
        wanted = Generated.parse(recipe.inputs.get("psf", ""))
        if wanted is not None and str(wanted) != str(request.inputs.get("psf")):
            sentences.append(f"The panel does not show its PSF, {wanted}.")
    except ValueError:  # there is no layer yet
        options = {**recipe.parameters, **panel.form.options()}
    now = Recipe(recipe.job, dict(options)).parameters
    lost = [
        f"{name} = {value!r}"
        for name, value in recipe.parameters.items()
        if name not in _FROM_LAYERS and now.get(name, _default(recipe.job, name)) != value
    ]
    controls = panel.form.controls(options=False)
    state = Recipe(recipe.job, panel=state_of(panel)).panel
    lost += [
        f"{name} = {value!r}"
        for name, value in recipe.panel.items()
        if name not in ("axes", *recipe.parameters)
        and not isinstance(controls.get(name), LayerChoice)
        and state.get(name) != value
    ]
    if lost:
        sentences.append(f"The panel cannot take {', '.join(lost)}, so its result may differ.")
    return sentences
