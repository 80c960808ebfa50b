"""Simulated RewardOps v4."""
