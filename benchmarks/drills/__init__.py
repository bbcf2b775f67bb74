"""Drills for the daemon. Each starts its own `dmctl serve` on loopback, and needs Linux."""
