"""Samplers and their diagnostics. They see a batched log density, and never a type of model."""
