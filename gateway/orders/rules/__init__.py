"""What an order must meet: its items, its destination and the limits on spending."""
