"""What a part of the report is made of: sentences, sheets, CSV rows and figures."""
