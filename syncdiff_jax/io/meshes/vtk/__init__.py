"""VTK's surfaces and grids. VTK's own wheel is over 500 MB, and meshio reads no POLYDATA."""
