"""How the volumes' answer at one level changes with the equation. The mesh and the cores stay where they are.

The unknown is `u`, the change of `ln ρ`. It is carried by the chain run backwards in time, which relaxes quickly from
any depth, so the tails and the rates need no more digits than the peak.
"""
