"""Format 2: each row lies in two Hamming frames, which reach across a group of a GiB or so.

docs/file-format.md specifies the bytes, and docs/how-it-works.md explains the ideas.

What is stored
--------------

    | head | chunk | head | chunk | index 0 | half the parity | index 1 | other half | index 2 |
    |<--------- payload --------->|<------------------------ section ------------------------>|

group    A part of the data with parity of its own, stored as above. Groups share nothing.
chunk    A MiB of a group's data. A *piece* is 16 KiB of a chunk, with a hash after its head.
head     Says which file, group and chunk or index it belongs to, and so where it should lie.
payload  The chunks with their heads. A sidecar stores none: its payload is the original itself.
run      The payload (run 0), or one half of the parity (runs 1 and 2).
block    A chunk, or as much of the parity. Each has a 128-bit *digest*.
sector   A part of a run, cut where the medium cuts it: 4 KiB, or less in a small group.
table    The digest of each block, and a 32-bit hash and a CRC for each sector.
index    A head and one of the three copies of the table.
place    Where bytes lie in an undamaged file. A *slip* loses or inserts bytes, and the *shift* of
         those after it is how far from their place they are found.

How the code sees it
--------------------

The three runs, end to end, are cut into rows of equal length, and the rows are stacked.

row      A data row holds payload, and a parity row holds parity.
lane     The same bit of every row.
frame    Some rows that form an extended Hamming codeword in each lane. The frames are in two
         *layers*, and a data row lies in one frame of each.
check    One bit of one frame's syndrome, in every lane. There is a parity row for each check.
column   The checks that a row takes part in: its column of the parity-check matrix H.
syndrome What the rows add up to in each check. It is all zeros if nothing is wrong.
cell     A part of a row. In a large group a cell is a sector, and a row has one or more. In a small
         group a cell is a whole row, and a sector has one or more.
slice    One cell of every row. Slices share no lanes, so each is repaired by itself. Each row is
         *turned* by some number of cells first, so that regular damage falls on all slices alike.

The modules
-----------

Arithmetic, for writing and reading alike:

    code         which frames each row lies in, and its columns
    parity       adds rows up, to give the parity or the syndrome
    shape        chooses the sizes of a group's sectors, rows and frames
    layout       where each run, block, sector and cell lies
    identity     the settings, what identifies a file, and how its data divides into groups
    header       the bytes of a head
    table        the bytes of a table, and the checking of sectors against it
    model        how many random flips a group takes

`encoder` writes. Reading, from the top down:

    decoder      walks from group to group, or seeks
    locate       finds heads that have moved
    group        one group as it lies in the input; reads its table when that is needed
    chunks       reads each chunk, and checks its digest
    section      checks the indexes and the parity, which no data depends on
    placement    the shifts at which the parts of a run are read

Only when a digest fails:

    repair       finds the bad sectors, and decides how much of the group to read for them
    align        finds sectors again after a slip
    solver       repairs one slice from its syndrome, by means of the next two
    erasures     solves for rows that are known to be bad
    flips        corrects scattered bits, lane by lane
    corrections  remembers what was put right, since the input is never changed

The invariant: the repair is never trusted. A chunk is called right only if its digest holds, and a
part of one that fails only if that part's own hash holds. So a fault in the last six modules can
lose data that might have been saved, but cannot pass wrong data.
"""

from hamstream.format.v2.decoder import V2Decoder
from hamstream.format.v2.encoder import V2PartEncoder, encoder_for
from hamstream.format.v2.header import parse_head
from hamstream.format.v2.identity import V2Identity, V2Settings, choose_settings

__all__ = [
    "V2Decoder",
    "V2Identity",
    "V2PartEncoder",
    "V2Settings",
    "choose_settings",
    "encoder_for",
    "parse_head",
]
