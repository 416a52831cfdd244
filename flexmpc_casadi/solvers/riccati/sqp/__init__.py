"""Sequential convex steps for nonlinear problems. Each solves a local model with the Riccati methods."""
