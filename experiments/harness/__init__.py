"""What the experiments share. Nothing here is run, and nothing here imports a script."""
