"""Text tables, as laboratories and spreadsheets write them."""
