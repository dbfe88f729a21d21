"""From the rows of a table of records to what was seen of each unit."""
