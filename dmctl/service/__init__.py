"""The daemon and its client: JSON-RPC over ZMQ."""
