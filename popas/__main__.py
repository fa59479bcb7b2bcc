"""`python -m popas`, the same as `popas`."""

from popas.cli import main

if __name__ == "__main__":
    main()
