"""Every way out of a basin that matters, and the rate along each.

From a fixed point, `over_saddles` draws lines until no new saddle turns up. `pushed` takes any other attractor or exit.
Both tell routes apart by their `sketch`, and complete them by `symmetry`. `rough` gives only the sketches.
`census` takes them to the limit, `rate` adds each `prefactor`, and `slopes` differentiates the result.
"""
