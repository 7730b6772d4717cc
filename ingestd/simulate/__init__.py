"""A simulated station that writes instrument files, for commissioning and for tests."""
