"""Whole trajectories, joined across the stages."""
