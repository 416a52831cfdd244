"""Target calculation: from the arguments of a call to a reference that the model can follow."""
