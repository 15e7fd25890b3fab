"""A smooth deformation on a lattice, refined by Gauss-Newton steps."""
