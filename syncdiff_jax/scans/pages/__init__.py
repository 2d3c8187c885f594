"""The offline HTML pages, and meshes that are painted by a map."""
