"""What a running gateway does for operators: review, export, erasure, retention, figures."""
