"""Drives a QEMU guest with real LIO from the host, for the guest tests and the demo."""
