"""The audit trail."""

from gateway.audit.trail import AuditTrail

__all__ = ["AuditTrail"]
