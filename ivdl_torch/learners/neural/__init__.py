"""Networks under Lightning, and their budgets."""
