"""Many meshes on one template: cycles of maps, the workers that compute them, and the study's record."""
