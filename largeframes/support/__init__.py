"""What every layer needs: checks of arguments, containers, limits of the machine, and workers."""
