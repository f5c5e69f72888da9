"""Many codewords at once. Internal: files and links both go through this codec.

A *frame* is a stack of rows of equal length: data rows first, then parity rows. Bit j of every row
makes up codeword j, a *lane*, so one XOR of two rows works on thousands of codewords. The syndromes
of all the lanes are likewise held as rows, the *syndrome rows*: row b has bit b of each.

code              the Hamming code of the lanes, and the encoder
checks            a hash and a CRC for each row, which say where the damage is
decoder           corrects lanes, and repairs rows with the help of their checks
packed            frames as runs of bytes, as links send them
product           frames whose rows are codewords too, for very noisy links
product_decoder   finds the wrong bits in one block of such a frame
counts            what a decoder found
model             the chance that a frame is lost to random flips
meter             a running estimate of a line's error rate
"""
