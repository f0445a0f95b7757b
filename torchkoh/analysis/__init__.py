"""What can be learned about a model and a fit: sensitivity, identifiability, and whether to trust the result."""
