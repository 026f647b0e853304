"""Transforms over cache-sized tiles, and their plans."""
