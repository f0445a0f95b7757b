"""Tables of measurements and runs, and their scales."""
