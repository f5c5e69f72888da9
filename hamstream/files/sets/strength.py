"""Sums up how much more damage a set could take. It does no I/O."""

from __future__ import annotations

from collections.abc import Mapping

from hamstream.files.policy.commands import Protection, command
from hamstream.files.policy.outcomes import Strength
from hamstream.files.sets.capacity import promised_share
from hamstream.files.sets.load import Survival
from hamstream.files.sets.manifest import NEWEST_VERSION, Manifest


def strength_of(
    manifest: Manifest, protection: Protection, measured: Mapping[int, float | None] | None = None
) -> Strength:
    """The set's margin, and the largest loss that it survives.

    `measured` has the margins of groups that were decoded, by number. None leaves a group out.
    """
    survival = Survival(manifest)
    margins = survival.margins()
    undamaged = dict(margins)
    for number, margin in (measured or {}).items():
        if margin is None:
            del margins[number]
            del undamaged[number]
        elif manifest.groups[number].is_aside:
            # Its gaps may be zeros, or be filled by its roster, and so cost nothing.
            margins[number] = margin
            del undamaged[number]
        else:
            margins[number] = min(margin, margins[number])

    survives = survival.largest_loss(margins)
    promised = int(survival.tree_size * promised_share(manifest.redundancy))
    margin = min(margins.values(), default=0.0 if manifest.groups else 1.0)
    rebuild = None
    root = protection.set_root or ""
    if manifest.version < NEWEST_VERSION:
        rebuild = command("protect --rebuild", root, protection)
        # Untouched parity is worth little if files lie where it cannot reach them.
        if undamaged and promised:
            margin = min(margin, survival.largest_loss(undamaged) / promised)
    return Strength(
        root,
        margin=margin,
        survives=survives,
        promised=promised,
        has_lost_files=0 < len(margins) < len(manifest.groups),
        rebuild=rebuild,
    )
