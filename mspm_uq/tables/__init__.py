"""What the tables of a study are made of: checked keys, columns of data, and dates."""
