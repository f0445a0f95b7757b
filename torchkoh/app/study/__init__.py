"""Study files: a calibration stated in TOML."""
