"""The time of each row: dates, weeks and the model's clock."""
