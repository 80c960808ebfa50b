"""Running the gateway: a supervisor, its worker processes and their listeners."""
