"""The unknowns: their priors, and the space in which they are sampled."""
