"""A book's value and Greeks on every month of every scenario, by regression for each row."""
