"""Warnings that the input calls for before any fit. Each names a cause, a column and a remedy."""
