"""`python -m vajax`."""

from vajax.cli import main

if __name__ == "__main__":
    main()
