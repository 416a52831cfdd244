"""Flexible-step MPC as a program, which is traced once. Start at `sample`."""
