"""The Fokker–Planck equation on a mesh, solved for `ln ρ` so that the tails keep their relative precision.

The mesh is chosen anew for each problem, so the stepping is NumPy and SciPy, which compile nothing for a new shape.
JAX evaluates the model and its derivatives.
"""
