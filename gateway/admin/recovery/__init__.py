"""Bringing a restored store back into line with the providers."""
