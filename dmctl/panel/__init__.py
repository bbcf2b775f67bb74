"""The live page: one more client of the daemon."""
