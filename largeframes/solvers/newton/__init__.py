"""The dense method: `method.py` runs `lagrangian.py`, and that `inner.py`, on a `system.py`."""
