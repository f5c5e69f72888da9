"""Recovery sets: parity for a whole tree, as if its files lay end to end in one.

The `manifest` lists the files, and divides them among *groups*. Each is one long `stream` with an
ordinary sidecar, so a missing file is just a hole. The `store` is the folder that holds these, and
`location` finds it.

A `survey` lists the `tree`, has `pairing` match its files with the manifest's, and checks each by
its digest. Only a group with something wrong in it is decoded, by `recovery`, which gives the same
evidence on each file as a sidecar would. What to do about that is left to `policy`.

After an update's plan is settled, `layout` says which groups stay and which are made anew, and
`writer` encodes those. `restore` brings back missing files.
"""
