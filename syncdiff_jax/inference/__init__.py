"""From weights and shapes to maps, in batches."""
