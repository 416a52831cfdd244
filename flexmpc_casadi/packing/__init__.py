"""NumPy code that turns the user's parts into the numbers that the program reads."""
