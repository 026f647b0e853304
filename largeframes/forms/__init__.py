"""Operators in the simplified form that the engines run, and that knows its own structure."""
