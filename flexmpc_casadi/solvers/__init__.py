"""The problem in scaled form, and its solvers: the Riccati solver and the parametric NLP."""
