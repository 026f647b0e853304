"""Compiling loops, vectorising them, and running them on threads."""
