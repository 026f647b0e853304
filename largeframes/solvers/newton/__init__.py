"""The dense method: `method.py` runs `lagrangian.py` on a `system.py`."""
