"""The readers of mesh, point cloud and volume files."""
