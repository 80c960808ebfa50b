"""What a programme has spent: its journal, reports and budget."""
