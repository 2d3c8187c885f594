"""The tools for people with scans: matching two, and keeping a study of many."""
