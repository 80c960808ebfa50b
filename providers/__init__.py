"""The provider port, the HTTP plumbing that adapters share, and the adapters."""
