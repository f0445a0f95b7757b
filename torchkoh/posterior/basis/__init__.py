"""The likelihood and predictions of a calibration with a basis surrogate."""
