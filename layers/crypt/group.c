/*
 * group.c: finding the other nodes of a `key-group`.
 *
 * Each volume of a group has a key of its own, which is derived from one random group key. Each
 * header holds the group key, encrypted with the volume's key. So a passphrase has to open only one
 * key slot, and the other volumes then open without the slow key derivation.
 */
#include <sodium.h>

#include "crypt.h"

static void digest_name(const char *name, uint8_t *digest)
{
    memset(digest, 0, DIGEST_BYTES);
    if (name)
        crypto_generichash(digest, DIGEST_BYTES, (const uint8_t *)name, strlen(name), NULL, 0);
}

void group_join(struct crypt *crypt)
{
    digest_name(crypt->key_group, crypt->unlocked->group_digest);
}

struct viola_secret *group_next_peer(struct viola_node *node, const struct viola_section **cursor)
{
    const struct crypt *crypt = viola_state(node);
    uint8_t digest[DIGEST_BYTES];

    digest_name(crypt->key_group, digest);
    while (crypt->key_group && (*cursor = viola_next_section(node, "crypt", *cursor))) {
        struct viola_secret *kept = viola_secret_recall_peer(node, *cursor);
        const struct unlocked *peer = kept ? (const void *)kept->bytes : NULL;

        if (peer && kept->length >= sizeof(*peer) &&
            memcmp(peer->group_digest, digest, DIGEST_BYTES) == 0 &&
            !sodium_is_zero(peer->group_key, GROUP_KEY_BYTES))
            return kept;
        viola_secret_free(kept);
    }
    return NULL;
}

bool group_has_more_keys(struct viola_node *node)
{
    const struct crypt *crypt = viola_state(node);
    const struct viola_section *cursor = NULL;
    bool has_more = false;

    for (struct viola_secret *kept; (kept = group_next_peer(node, &cursor));) {
        const struct unlocked *peer = (const void *)kept->bytes;

        has_more |= peer->volume.key_slots > crypt->unlocked->volume.key_slots &&
                    strcmp(viola_section_name(cursor), viola_name(node)) != 0;
        viola_secret_free(kept);
    }
    return has_more;
}
