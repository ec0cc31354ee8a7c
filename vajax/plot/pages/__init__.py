"""A report is sections of text, sheets and charts. Each kind of result supplies its own."""
