"""What is to be solved, as read from the arguments, and what can come of it."""
