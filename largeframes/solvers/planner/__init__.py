"""The planner, which alone chooses how a call is solved.

`route.py` decides between the direct method, a stack and iterating in memory. `methods.py` knows
which method can take which objective, and `plan.py` picks one and checks that it fits in memory.
"""
