"""Finding from the data what the caller left open: the prior, its weight and the outliers."""
