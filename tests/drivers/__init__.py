"""Runs, grids, gradients and devices."""
