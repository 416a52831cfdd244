"""From the arguments of a call, as users give them, to the program's memory."""
