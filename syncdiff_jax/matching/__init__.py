"""Anyone's meshes in correspondence: candidates, their judge, `match`, `register` and `transfer`."""
