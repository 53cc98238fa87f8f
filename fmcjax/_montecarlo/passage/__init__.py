"""Rates and first passages with no grid. `docs/rates.md` describes the method."""
