"""Our methods beyond the paper. They reach training and evaluation only as arguments."""
