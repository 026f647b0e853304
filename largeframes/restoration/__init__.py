"""Restoration of arrays whose own samples are missing or clipped."""
