"""The bytes on the line, from the outside in: `escaping`, `framing` and `deframer`, `packets`."""
