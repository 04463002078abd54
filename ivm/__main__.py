"""`python -m ivm` is the `ivm` command."""

from ivm.cli import main

if __name__ == "__main__":
    main()
