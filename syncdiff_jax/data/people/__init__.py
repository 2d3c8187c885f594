"""Generated people with exact correspondence, from the body model Anny (Brégier et al. 2025), and animals."""
