"""Rounds of climbs until the error is small enough, their checkpoint, and the result."""
