"""`python -m steadyhand`, for where the `steadyhand` script is not on the path."""

from steadyhand.cli.main import main

if __name__ == "__main__":
    main()
