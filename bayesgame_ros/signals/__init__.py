"""From topics, bags and CSV files to samples: field selection, alignment and readers."""
