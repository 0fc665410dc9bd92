/* signature.h: how other programs see that a disk is Viola's, and how Viola sees that it is not. */
#pragma once

#include "store/store.h"

/* Makes the label double as a protective MBR. Seal it afterwards. */
void signature_put(struct label *label);

/* For a first sector that fails its checksum: whether it is `second`, the other label, with rotten
 * bits. If not, a program has wiped or replaced it. */
bool signature_is_intact(const struct label *first, const struct label *second);

/* Erases Viola's own signature from a copy of the first sector, so that libblkid looks past it. */
void signature_hide(struct label *first);

/* Whether another program has left its signature in the holder's first MiB. May wait. */
bool signature_find_foreign(struct store *store, struct viola_child *edge, struct uuid owner,
                            bool is_first_sector_ours, struct error *found);
