"""Orders: from a basket to a record, to the providers, and through the lifecycle."""
