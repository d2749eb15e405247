"""Learners that read only sums of products of the rows."""
