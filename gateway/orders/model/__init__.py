"""An order as it is stored, and what can be worked out from it alone. No I/O."""
