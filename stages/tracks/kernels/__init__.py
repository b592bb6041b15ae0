"""The mathematics of this topic, on bare arrays."""
