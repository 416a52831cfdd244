"""Closed loops and their results: summaries, plots and files."""
