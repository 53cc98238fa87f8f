"""What the solvers give, and its files."""
