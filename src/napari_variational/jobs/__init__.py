"""One package for each public call: its arguments, its choices and its result."""
