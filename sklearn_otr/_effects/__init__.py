"""What a study shows about its arms: average effects, modifiers and subgroups."""
