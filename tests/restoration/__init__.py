"""Tests of `restore` and its patches."""
