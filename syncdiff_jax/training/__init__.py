"""The train step, the loop, checkpoints and test-time adaptation."""
