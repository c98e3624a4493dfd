"""Where `packtwin` and `python -m packtwin` start."""

from packtwin._shadowing import come_first_if_hidden


def main() -> None:
    """Run the command line."""
    come_first_if_hidden()
    from packtwin import cli

    cli.main()


if __name__ == "__main__":
    main()
