"""Calibrations and flats from other programs' files."""
