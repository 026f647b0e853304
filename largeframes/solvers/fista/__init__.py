"""FISTA: its steps in `method.py`, its threshold, and the lasso's duality gap."""
