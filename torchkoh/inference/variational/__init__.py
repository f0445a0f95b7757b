"""The VBMC engine: driving PyVBMC, and checking its answer."""
