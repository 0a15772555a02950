"""The greedy loop, and the parts that families of solvers share. Nothing here is public."""
