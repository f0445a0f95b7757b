"""Designs of simulator runs, and running an expensive model over one."""
