"""Dictionaries that are no matrix."""
