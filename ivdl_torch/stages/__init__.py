"""The steps of a fit. Each one's signature shows the columns that it reads and that it gives."""
