"""Algorithm 2 of the paper, and the parts that are handed to it."""
