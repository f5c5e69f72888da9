"""Reads a fuzzer's input as a script of choices and pieces."""

import io

_MAX_STEPS = 24


class Script(io.BytesIO):
    """The fuzzer's input. Past its end every number is 0 and every piece is empty."""

    def number(self, size=1):
        return int.from_bytes(self.read(size))

    def piece(self):
        return self.read(self.number())

    def choice(self, options):
        return options[self.number() % len(options)]

    def steps(self, kinds):
        """Yield one of `kinds` for each step, until the script ends."""
        for _ in range(_MAX_STEPS):
            byte = self.read(1)
            if not byte:
                return
            yield kinds[int.from_bytes(byte) % len(kinds)]
