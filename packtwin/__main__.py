"""`python -m packtwin`."""

from packtwin.cli import main

if __name__ == "__main__":
    main()
