"""The unknowns, their density given the data, and predictions at values of them."""
