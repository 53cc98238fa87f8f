"""Least-action paths as a problem of optimal control, solved on the host in float64.

The unknown is the force `u` in `ẋ = b + σ u`, whose cost is `¼ ∫ u² dt`, so σ may have any rank. `pushes` and `ramps`
make guesses, `newton` takes each to a local minimum, `limits` removes the horizon and the time step, and `search`
keeps the least. That is shooting; where it would be slow, `choice` tries `collocation` first. `sensitivity`
differentiates the result, and `bridge` hands both to JAX's transformations. `escape` builds on these for every
route and its rate, and `arrival` for sets and deadlines.
"""
