"""Reading and writing what spreadsheet programs save."""
