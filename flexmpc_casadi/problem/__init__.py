"""The optimal control problem: its parts, its numbers as state of the program, and its formulas by stage."""
