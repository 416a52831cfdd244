"""The solvers: the Riccati solver, the SQP on top of it, and IPOPT and Fatrop."""
