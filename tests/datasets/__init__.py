"""Reading, making and damaging data."""
