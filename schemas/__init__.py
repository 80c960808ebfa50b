"""The shared vocabulary: money, catalogue, orders, lifecycle and events. No I/O."""
