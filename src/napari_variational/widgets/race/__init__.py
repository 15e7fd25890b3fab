"""The models and the views of the Compare algorithms panel."""
