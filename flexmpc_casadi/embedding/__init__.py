"""A controller outside Python's own loop: as a casadi.Function, as parts, in python-control, as C."""
