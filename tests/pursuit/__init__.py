"""The loop and its shared parts."""
