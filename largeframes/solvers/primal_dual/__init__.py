"""The primal-dual method: its steps in `method.py`, and its vectors in `state.py`."""
