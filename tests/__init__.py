"""Tests of itl_jax."""
