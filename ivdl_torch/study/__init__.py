"""From frames to checked roles, a schema and features. Knows nothing of folds or torch."""
