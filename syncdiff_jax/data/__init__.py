"""From layouts to pairs, and from pairs to padded batches."""
