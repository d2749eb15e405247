"""Whether to believe a fit: diagnostics, and the warnings that they call for."""
