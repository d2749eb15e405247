"""From bytes to data frames, for files as people save them. Knows nothing of studies or torch."""
