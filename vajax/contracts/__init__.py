"""What is paid: options, and annuities composed of an account, fees, bases and riders."""
