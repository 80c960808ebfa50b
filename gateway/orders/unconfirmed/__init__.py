"""Orders whose outcome is unknown: looking for them, and resending those that are absent."""
