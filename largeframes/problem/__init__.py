"""Reading the arguments of `reconstruct` into a problem, and changing its variables."""
