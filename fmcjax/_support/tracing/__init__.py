"""From a user's function to JAX programs that no later edit reaches, on JAX's public interface alone.

JAX remembers two things that would hide an edit. One is the trace of each inner `jit` and loop body, with the globals
that it read. The other is how a NumPy array was converted, for as long as any program holds the conversion.

`references` lists all that a function can read, which tells when its inner traces are out of date. `private_copy` gives
it arrays that JAX has never seen. `programs` traces that copy, and `rewriting` fits the trace for every solver.
"""
