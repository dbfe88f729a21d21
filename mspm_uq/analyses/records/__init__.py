"""[records]: learning factors from what was seen of like units."""
