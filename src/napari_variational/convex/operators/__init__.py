"""Linear operators, each with its adjoint and a bound on its norm."""
