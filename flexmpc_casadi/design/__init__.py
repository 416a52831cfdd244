"""Offline design: weights for the average decrease constraint, and certificates that they work."""
