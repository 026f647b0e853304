"""Tools of frame theory: bounds, and the operators derived from a frame."""
