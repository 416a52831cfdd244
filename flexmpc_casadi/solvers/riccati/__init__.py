"""The structure-exploiting solver for linear dynamics with quadratic V."""
