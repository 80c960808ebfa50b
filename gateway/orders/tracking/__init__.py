"""Following placed orders at their providers, and applying what the providers say."""
