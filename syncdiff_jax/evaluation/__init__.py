"""From maps and ground truth to metrics."""
