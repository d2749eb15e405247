"""Warnings and errors that the input calls for before any fit. Each names a cause and a remedy."""
