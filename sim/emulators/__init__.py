"""Devices emulated at the wire, written from their documented behaviour."""
