"""What scripts/demo runs: the tour, the serving guest and its clients."""
