"""The entry point. It imports nothing until it is ready for Ctrl-C."""


def main() -> None:
    try:
        from hamstream_service import cli

        cli.main()
    except KeyboardInterrupt:
        raise SystemExit(130) from None


if __name__ == "__main__":
    main()
