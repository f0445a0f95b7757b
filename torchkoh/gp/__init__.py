"""Gaussian processes on GPyTorch, evaluated for a whole batch of hyperparameters at once.

Tensors lead with two axes, (batch, outputs). Either has length 1 where its members are all alike, so that a
matrix which they share is built and factorised once.
"""
