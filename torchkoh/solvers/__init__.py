"""The linear algebra of measurements given the unknowns, with a solver for each structure of their covariance."""
