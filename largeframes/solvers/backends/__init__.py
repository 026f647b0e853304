"""The ways to hold a solve's vectors, and the choice between them."""
