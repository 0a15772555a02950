"""What every call of a solver goes through. Nothing here is public."""
