"""Whom to treat: thresholds, and trees that people can read."""
