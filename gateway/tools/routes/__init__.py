"""Moves many rewards to another connection: finds equivalents, and edits the routes."""
