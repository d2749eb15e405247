"""How a general instrument is recentred: a split-sample first stage, less its mean at x."""
