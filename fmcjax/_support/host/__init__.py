"""The one way from solvers that decide on the host what to do next, to `grad`, `jvp`, `jit`, `vmap` and `scan`.

A solver is a `solver.HostSolver`, and its entry point calls `transforms.solve`. With its result it gives a
`linearisation.Linearisation`, of which a `Jacobian` is the simplest. `primitive` carries numbers to the host and back.
"""
