"""RewardOps, version 4 of its API."""

from providers.rewardops.adapter import RewardOpsAdapter

__all__ = ["RewardOpsAdapter"]
