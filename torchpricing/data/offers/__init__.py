"""From tables to offers: what the columns mean, which rows can be used, and how they are encoded."""
