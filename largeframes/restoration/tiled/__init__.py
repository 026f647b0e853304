"""`restore` with ``out``: an array that need not fit in memory, restored tile by tile."""
