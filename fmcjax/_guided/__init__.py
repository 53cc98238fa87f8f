"""The samplers that need no grid, joined to the least-action paths that guide them."""
