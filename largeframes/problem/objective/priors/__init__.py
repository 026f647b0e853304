"""What can be believed of a signal when its coefficients do not determine it."""
