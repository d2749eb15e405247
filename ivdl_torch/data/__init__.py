"""Readers, column roles, checks, encoding, folds and batches."""
