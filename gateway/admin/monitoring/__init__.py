"""The figures behind metrics, the console and provider health."""
