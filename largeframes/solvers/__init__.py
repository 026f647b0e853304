"""The reconstruction problem, the methods, and the driver that runs one on the other."""
