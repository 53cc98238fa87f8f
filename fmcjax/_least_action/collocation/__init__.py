"""Least actions from a fixed point for stiff, weakly damped and many-dimensional flows.

The unknown is the path itself, as cubics over elements of time, so that only what the path does sets their lengths.
`tracks` follows the noiseless motion by implicit steps, `saddles` finds the exits with it, `guesses` runs it backwards,
`descent` takes a guess to a minimum of `lagrangian`, and `routes` keeps the least. `rim` finds a
cycle that is crossed on the way. `orbit` gives the ends of a driven path.
"""
