"""Closed-loop correction of an aberration that is not known."""
