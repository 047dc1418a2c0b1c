"""Ways to supply a table's rows to the fits: dense, sparse, sharded, or in chunks."""
