"""The scripts and their harness."""
