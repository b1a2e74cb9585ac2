"""Many regions at once: in blocks, on a cluster, and from earlier results."""
