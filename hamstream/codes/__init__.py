"""The mathematics, a word at a time: fields, linear codes, Hamming and Hadamard codes."""

from hamstream.codes.field import GF
from hamstream.codes.hadamard import Hadamard, Simplex
from hamstream.codes.hamming import Hamming
from hamstream.codes.linear import Decoded, LinearCode
from hamstream.codes.words import hamming_distance, hamming_weight

# For the command line. Only `__all__` is public.
from hamstream.codes.field import field_of as field_of  # isort: skip
from hamstream.codes.hamming import MAX_R as MAX_R, MIN_R as MIN_R, check_r as check_r  # isort: skip
from hamstream.codes.words import Word as Word, read_word as read_word, write_word as write_word  # isort: skip

__all__ = [
    "GF",
    "Decoded",
    "Hadamard",
    "Hamming",
    "LinearCode",
    "Simplex",
    "hamming_distance",
    "hamming_weight",
]
