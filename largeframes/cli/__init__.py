"""The ``largeframes`` command and its file formats."""
