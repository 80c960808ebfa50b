"""Simulated GPS, RewardOps and GiftPro servers, written from the vendors' documents."""

from gateway.sandbox.sandbox import Sandbox

__all__ = ["Sandbox"]
