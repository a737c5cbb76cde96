"""The trained networks. Each is a shared stem with one branch for each driving context."""
