"""From a start or a map to one surface deformed onto another."""
