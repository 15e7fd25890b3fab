"""One job a module: each checks its input, picks parameters and states its energy."""
