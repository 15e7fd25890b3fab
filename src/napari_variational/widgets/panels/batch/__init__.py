"""The Batch panel: a recipe, or the steps that made a layer, on a folder."""
