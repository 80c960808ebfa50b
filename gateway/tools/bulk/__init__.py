"""Orders from a spreadsheet, one a row, placed through the API."""
