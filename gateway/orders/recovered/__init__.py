"""Orders that were made after a restored backup, and are known only from providers' copies."""
