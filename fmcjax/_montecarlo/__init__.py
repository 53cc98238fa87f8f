"""The staged Monte Carlo sampler."""
