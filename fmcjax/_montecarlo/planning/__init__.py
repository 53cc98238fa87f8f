"""What is decided before any walker moves: the time step, the cells and the precision."""
