"""Showing a run and its result to people."""
