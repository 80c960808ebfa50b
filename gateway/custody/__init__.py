"""Looking after stored data: retention, erasure, export, import, keys, backup and restore."""
