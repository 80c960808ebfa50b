"""The HTTP API. Litestar stays in this package and in the console."""
