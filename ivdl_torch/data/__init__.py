"""Only an import path that was released. The code is in `files`, `study` and `rows`."""
