"""The models of `restore`, one class in each file."""
