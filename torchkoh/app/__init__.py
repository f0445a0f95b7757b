"""Study files, and the programs that are driven by them."""
