"""The whole job on the simulated bench, done as a user would do it: through a client."""
