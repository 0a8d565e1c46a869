"""Models, data sets and partitions."""
