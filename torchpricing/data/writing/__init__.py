"""Writing tables as files that are safe to open in a spreadsheet."""
