"""Which bits of a file's mode are passed on to other files."""

# Only these are recorded, restored and copied. What is stored is not trusted with the setuid,
# setgid and sticky bits.
PERMISSION_BITS = 0o777
# Parity, or a damaged copy, is as private as its original, but is never a program.
READ_WRITE_BITS = 0o666
