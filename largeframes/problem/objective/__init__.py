"""What is minimised: a loss and further terms, each a function ``f(K y)`` in a file of its own."""
