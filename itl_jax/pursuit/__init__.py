"""The parts that solvers are made of. Nothing here is public."""
