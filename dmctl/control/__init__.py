"""From modes to commands: limits, layers, plans on real mirrors and closed loops."""
