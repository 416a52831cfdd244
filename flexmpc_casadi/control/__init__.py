"""The objects that users hold, and the Python that runs the program for them."""
