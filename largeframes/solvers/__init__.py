"""The iterative methods, the loop that runs them, and the rules that stop it."""
