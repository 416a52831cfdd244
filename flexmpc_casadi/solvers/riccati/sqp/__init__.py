"""Sequential convex steps for nonlinear problems. Each solves a local form with the Riccati methods."""
