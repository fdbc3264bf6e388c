"""Equilibria, their basins, and how they change with a parameter."""
