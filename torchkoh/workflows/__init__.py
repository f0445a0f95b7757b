"""Tasks that take whole calibrations or results, and may run them many times."""
