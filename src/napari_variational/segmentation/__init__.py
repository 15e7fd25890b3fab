"""The Potts model, and the costs of its labels."""
