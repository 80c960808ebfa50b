"""`rewards-gateway probe`: tests what an adapter assumes against the provider itself."""
