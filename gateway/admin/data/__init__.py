"""Moving stored orders in and out: import, export, erasure and retention."""
