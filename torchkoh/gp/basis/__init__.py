"""A surrogate for curves, on their principal components."""
