"""From a request to a priced basket: rewards, their routes, and prices at the time of sending."""
