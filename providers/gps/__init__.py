"""GPS, the Global Product System of Corporate Rewards."""

from providers.gps.adapter import GpsAdapter

__all__ = ["GpsAdapter"]
