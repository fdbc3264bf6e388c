"""What solves a model: the two loops, their solvers and grids, and trajectories."""
