"""The entry point. It imports nothing until it is ready for Ctrl-C."""

_INTERRUPTED = 130  # As in `exits`, which Ctrl-C may have kept from loading.


def main() -> None:
    try:
        from hamstream_service import cli

        cli.main()
    except KeyboardInterrupt:
        raise SystemExit(_INTERRUPTED) from None


if __name__ == "__main__":
    main()
