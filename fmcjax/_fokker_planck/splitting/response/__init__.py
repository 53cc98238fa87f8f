"""How the split steps' answer at one level changes with the equation. The mesh and the cores stay where they are.

The change of the field goes through the linearised steps. The change of the equation is a source for it, half before
and half after the noise of each step.
"""
