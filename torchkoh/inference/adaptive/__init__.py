"""The default sampler. It sees only a density; `sampler` gives its stages, and `tuning` its constants."""
