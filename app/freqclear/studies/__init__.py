"""Studies: a system and its variants, operated over a year of weather."""
