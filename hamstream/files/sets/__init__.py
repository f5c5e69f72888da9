"""Recovery sets: parity for a whole tree, as if its files lay end to end in one.

Files are cut into `extents`, and the `manifest` says in which *group* each lies. A group is one
long `stream` with an ordinary sidecar, so a missing file is just some holes. The `store` is the
folder that holds these, `codec` has their bytes, `location` finds the folder, and `owner` makes
sure that it is this tree's.

A `survey` lists the `tree`, has `pairing` match its files with the manifest's, and checks each by
its `digests`. Only a group with something wrong in it goes through `decoding`, with the help of any
`donors`. From that, `recovery` puts together each file's `content`, and gives the same evidence on
it as a sidecar would. What to do about that is left to `policy`, and `restore` brings back missing
files.

After an update's plan is settled, `revision` renumbers the files, and `layout` says which groups
stay and which are *renewed*: replaced by fresh ones. It has `spread` assign the extents to groups,
or in version 1 `in_order`. Then `writer` encodes the groups.

`capacity` says how much a group rebuilds, `load` how much of that each file and folder would take,
and `strength` what follows for the set. `checks` remembers the progress of a scrub.
"""
