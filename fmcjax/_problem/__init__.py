"""What the user states: a model and a grid, the terms of the equation, and their checks."""
