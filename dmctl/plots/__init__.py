"""The pictures that the command line saves."""
