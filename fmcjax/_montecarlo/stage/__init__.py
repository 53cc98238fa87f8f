"""One stage, pure and jitted. The kernel is built from a scheme, bins, levels and an arrival."""
