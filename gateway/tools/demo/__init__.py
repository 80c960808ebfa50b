"""A whole gateway on loopback, with simulated providers, to try without any account."""
