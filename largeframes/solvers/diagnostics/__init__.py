"""Finding out how far an answer can be trusted."""
