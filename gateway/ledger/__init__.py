"""What orders and operations share: durable records, the send guard, and leased work."""
