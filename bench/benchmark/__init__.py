"""Runs lunmap and its peers side by side. docs/performance.md describes the method."""
