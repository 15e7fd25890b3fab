"""The identity as a forward operator: its energy, and the choice of its weight."""
