"""What only commands run. These may take the whole application."""
