"""Reading and writing files: one module for each format, behind the table in `formats.py`."""
