"""How a measurement scatters about the process."""
