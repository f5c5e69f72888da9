"""Every decision about a user's files, as pure functions. Nothing here reads or writes.

Each question has one answer, whether the file has a sidecar or is in a set:

    What do the wrong bytes look like?          symptoms
    Is its time the one that was recorded?      times
    Has it rotted, or was it edited?            verdict
    Is it the same file under a new name?       same_file
    Is it excluded?                             excludes
    What should a repair write?                 repair_plan
    What may an update accept?                  update_plan
    Should the update stop altogether?          guards
    What should the user do next?               advice

They take `findings`. `describe` and `summary` put their answers into words, as `outcomes`.
"""
