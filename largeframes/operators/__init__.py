"""Frames and masks as PyLops operators."""
