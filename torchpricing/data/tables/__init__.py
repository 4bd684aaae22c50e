"""From files and frames to tables: formats, encodings, and the reading of numbers and dates."""
