"""What a new configuration would change for callers, found without putting it into service."""
