"""Directories that keep results, and know which call they belong to."""
