"""From a mesh as people have it to one that a Laplacian can be built on."""
