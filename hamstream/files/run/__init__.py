"""Carries out a request: `protect`, `verify` or `repair`, on any mixture of files and trees.

`dispatch` walks the paths and picks the kind of protection for each. The modules of that kind then
read, `policy` decides, and these modules do what it says:

                      wrapped files and sidecars      sets
    finding files     tasks                           set_run
    verify, repair    examine, repair                 set_check
    protect           sidecar_update                  set_review, set_update
    repair --undo     undo                            undo
"""
