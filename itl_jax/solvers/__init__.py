"""One file for each family of solvers. The package itself exports them."""
