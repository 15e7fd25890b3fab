"""A package with one prior and one noise model, which `test_plugins.py` puts on the path."""

from dataclasses import dataclass, replace

from napari_variational import convex, plugins


@dataclass(frozen=True, kw_only=True)
class Rounded(plugins.Prior):
    label = "rounded edges (tiny)"
    description = "a rounded total variation"
    knee: float = plugins.option(3.0, "Shorter gradients are smoothed.", label="Knee", above=0)

    def of_gradient(self, weight):
        return convex.GroupNorm(weight, (0, 1), huber=self.knee)

    def in_units(self, scale):
        return replace(self, knee=self.knee / scale)


@dataclass(frozen=True, kw_only=True)
class Robust(plugins.NoiseModel):
    label = "outliers (tiny)"

    def term(self, target, known, bounds):
        return convex.AbsoluteDistance(target, known=known, bounds=bounds)
