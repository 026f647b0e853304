"""Operators in the simplified form that the backends run, and that knows its own structure."""
