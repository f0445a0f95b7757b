"""Ordinary differential equations as a model's function."""
