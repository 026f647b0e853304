"""What it costs to miss the coefficients."""
