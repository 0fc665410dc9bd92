/* keys.c: getting the volume's key. */
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>

#include "crypt.h"

/* Recent wrong keys. A node that does not open is retried often, and key derivation is too slow for
 * that. */
static struct refusal {
    uint8_t attempt[DIGEST_BYTES];
    int err;
    char reason[256];
} refusals[256];
static size_t refusal_count;

int keys_read_configured(struct viola_node *node, struct viola_secret **passphrase)
{
    const struct crypt *crypt = viola_state(node);
    const char *folder = getenv("CREDENTIALS_DIRECTORY");
    char path[4096];

    *passphrase = NULL;
    if (crypt->key_file)
        return viola_secret_read(node, crypt->key_file, passphrase);
    if (crypt->credential && !folder)
        return viola_fail(node, -VIOLA_LOCKED, "systemd has passed no credential '%s'",
                          crypt->credential);
    snprintf(path, sizeof(path), "%s/%s", folder ? folder : "",
             crypt->credential ? crypt->credential : viola_name(node));

    int err = folder ? viola_secret_read(node, path, passphrase) : VIOLA_LOCKED;
    if (err && !crypt->credential)
        return viola_fail(node, -VIOLA_LOCKED, "it has no key; 'violactl unlock %s' takes one",
                          viola_name(node));
    return err;
}

int keys_check_file(struct viola_node *node)
{
    const struct crypt *crypt = viola_state(node);

    return crypt->key_file ? viola_secret_check_file(node, crypt->key_file) : 0;
}

/* Tries a passphrase or a group key, unless this header has refused it before. */
static int try_key(struct viola_node *node, const struct operation *operation,
                   const uint8_t *header_digest)
{
    const struct viola_secret *passphrase = operation->passphrase;
    uint8_t attempt[DIGEST_BYTES];

    crypto_generichash(
        attempt, sizeof(attempt), passphrase ? passphrase->bytes : operation->group_key,
        passphrase ? passphrase->length : GROUP_KEY_BYTES, header_digest, DIGEST_BYTES);
    for (size_t i = 0; !operation->is_typed && i < VIOLA_COUNT_OF(refusals); i++)
        if (refusals[i].err && memcmp(refusals[i].attempt, attempt, sizeof(attempt)) == 0)
            return viola_fail(node, -refusals[i].err, "%s", refusals[i].reason);

    int err = header_operate(node, operation);
    err = err == -EPERM ? VIOLA_LOCKED : err;
    if (!operation->is_typed && (err == VIOLA_LOCKED || err == -ENOTSUP || err == VIOLA_CORRUPT)) {
        struct refusal *refusal = &refusals[refusal_count++ % VIOLA_COUNT_OF(refusals)];

        refusal->err = err;
        memcpy(refusal->attempt, attempt, sizeof(attempt));
        snprintf(refusal->reason, sizeof(refusal->reason), "%s", viola_reason(node));
    }
    return err;
}

/* The node takes over where the peer's key came from. So a restart locks it if it locks the peer,
 * as when a key file has been removed. */
static bool unlock_by_group(struct viola_node *node, const uint8_t *header_digest)
{
    struct unlocked *own = ((struct crypt *)viola_state(node))->unlocked;
    const struct viola_section *cursor = NULL;
    bool is_unlocked = false;

    for (struct viola_secret *kept; !is_unlocked && (kept = group_next_peer(node, &cursor));) {
        const struct unlocked *peer = (const void *)kept->bytes;

        is_unlocked =
            try_key(node, &(struct operation){UNLOCK_BY_GROUP, .group_key = peer->group_key},
                    header_digest) == 0;
        if (is_unlocked) {
            own->reader = peer->reader;
            memcpy(own->file_digest, peer->file_digest, DIGEST_BYTES);
        }
        viola_secret_free(kept);
    }
    return is_unlocked;
}

static int use_plain_key(struct viola_node *node, const struct viola_secret *passphrase)
{
    const struct crypt *crypt = viola_state(node);
    struct volume *volume = &crypt->unlocked->volume;
    bool is_whole_key = !crypt->key_size && !crypt->hash && passphrase->length < volume->key_length;

    if (is_whole_key && cipher_check(node, volume->cipher, passphrase->length, true) > 0)
        volume->key_length = (uint32_t)passphrase->length;
    if (crypt->hash)
        return cipher_hash_passphrase(node, crypt->hash, passphrase, volume);
    if (passphrase->length < volume->key_length)
        return viola_fail(node, -VIOLA_LOCKED,
                          "the key has %zu bytes, and %s needs %u; a passphrase needs a 'hash'",
                          passphrase->length, volume->cipher, volume->key_length);
    memcpy(volume->key, passphrase->bytes, volume->key_length);
    return 0;
}

/* Hashes everything but the header that a kept key depends on. A plain volume has no header, so the
 * child's identity is hashed instead. */
static void digest_source(const struct crypt *crypt, uint8_t *digest)
{
    const char *texts[] = {crypt->key_file, crypt->credential, crypt->cipher_name, crypt->hash};
    const uint64_t numbers[] = {crypt->format, crypt->key_size, crypt->sector_size,
                                crypt->iv_offset,
                                crypt->format == PLAIN ? viola_child_identity(crypt->data) : 0};
    crypto_generichash_state state;

    crypto_generichash_init(&state, NULL, 0, DIGEST_BYTES);
    for (size_t i = 0; i < VIOLA_COUNT_OF(texts); i++)
        crypto_generichash_update(&state, (const uint8_t *)(texts[i] ? texts[i] : ""),
                                  texts[i] ? strlen(texts[i]) + 1 : 1);
    crypto_generichash_update(&state, (const uint8_t *)numbers, sizeof(numbers));
    crypto_generichash_final(&state, digest, DIGEST_BYTES);
}

/* A random number that differs after a restart or a crash. */
static uint64_t this_process(void)
{
    static uint64_t token;

    while (!token)
        randombytes_buf(&token, sizeof(token));
    return token;
}

/* A wrong plain key cannot be detected, so a kept plain key stays valid while any key file
 * exists. */
static void remember_file(const struct crypt *crypt, const struct viola_secret *file)
{
    struct unlocked *unlocked = crypt->unlocked;

    unlocked->reader = this_process();
    crypto_generichash(unlocked->file_digest, DIGEST_BYTES, file->bytes,
                       crypt->format == LUKS ? file->length : 0, unlocked->source_digest,
                       DIGEST_BYTES);
}

/* A later process may use a key that came from a file only if the file is unchanged. */
static bool source_remains(struct viola_node *node, struct unlocked *kept)
{
    const struct crypt *crypt = viola_state(node);
    struct viola_secret *file;

    if (memcmp(kept->source_digest, crypt->unlocked->source_digest, DIGEST_BYTES) != 0)
        return false;
    if (!kept->reader || kept->reader == this_process())
        return true;
    if (keys_read_configured(node, &file) != 0 || !file)
        return false;
    remember_file(crypt, file);
    viola_secret_free(file);
    kept->reader = this_process();
    return memcmp(kept->file_digest, crypt->unlocked->file_digest, DIGEST_BYTES) == 0;
}

static bool recall(struct viola_node *node, const uint8_t *header_digest)
{
    const struct crypt *crypt = viola_state(node);
    struct viola_secret *found = viola_secret_recall(node);
    struct viola_secret *whole = viola_secret_new(sizeof(struct unlocked));
    struct unlocked *kept = (void *)whole->bytes;

    if (found)
        memcpy(kept, found->bytes, viola_min(found->length, sizeof(*kept)));

    bool is_usable = source_remains(node, kept);
    if (is_usable)
        *crypt->unlocked = *kept;
    viola_secret_free(whole);
    viola_secret_free(found);
    return is_usable && (memcmp(crypt->unlocked->header_digest, header_digest, DIGEST_BYTES) == 0 ||
                         header_operate(node, &(struct operation){VERIFY}) == 0);
}

int keys_unlock(struct viola_node *node)
{
    const struct crypt *crypt = viola_state(node);
    const struct viola_secret *offered = viola_secret_offered(node);
    struct viola_secret *configured = NULL;
    uint8_t header_digest[DIGEST_BYTES] = {0};
    int err = crypt->format == LUKS ? header_identify(node, header_digest) : 0;

    if (err == VIOLA_BLANK)
        return viola_fail(node, -VIOLA_BLANK,
                          "'%s' has no LUKS header; 'violactl init' formats it if it is blank",
                          viola_child_name(crypt->header));
    digest_source(crypt, crypt->unlocked->source_digest);
    if (err || (!offered && (recall(node, header_digest) || unlock_by_group(node, header_digest))))
        return err;
    if (offered && crypt->format == PLAIN && viola_is_one_of_several(node))
        return viola_fail(node, -VIOLA_LOCKED,
                          "a plain volume cannot tell a wrong key, so name it alone: "
                          "violactl unlock %s",
                          viola_name(node));
    if (!offered)
        err = keys_read_configured(node, &configured);

    const struct viola_secret *passphrase = offered ? offered : configured;
    if (passphrase)
        err = crypt->format == LUKS
                  ? try_key(node, &(struct operation){UNLOCK, passphrase, .is_typed = offered},
                            header_digest)
                  : use_plain_key(node, passphrase);
    if (configured)
        remember_file(crypt, configured);
    viola_secret_free(configured);
    return err;
}

void keys_publish(struct viola_node *node)
{
    static const char *const formats[] = {"plain", "luks1", "luks2"};
    struct crypt *crypt = viola_state(node);
    const struct volume *volume = &crypt->unlocked->volume;

    crypt->shown_format = formats[volume->version];
    crypt->shown_cipher = volume->cipher;
    crypt->uuid = volume->version ? volume->uuid : NULL;
    crypt->key_slots = volume->key_slots;
    if (volume->damage) {
        viola_set_degraded(node,
                           "its %s LUKS header is damaged or behind, and the %s is used; add-key "
                           "or remove-key repairs it",
                           volume->damage == PRIMARY_DAMAGED ? "primary" : "secondary",
                           volume->damage == PRIMARY_DAMAGED ? "secondary" : "primary");
        viola_set_advice(node, "damage to the other header would lose all of its data",
                         "violactl add-key %s", viola_name(node));
    } else if (!viola_is_one_of_several(node) && group_has_more_keys(node)) {
        viola_set_degraded(node, "other disks of its key group have passphrases that it lacks");
        viola_set_advice(node, "those passphrases open nothing once the other disks are gone",
                         "violactl add-key %s", viola_name(node));
    } else
        viola_set_healthy(node);
    group_join(crypt);
    viola_secret_keep(node, crypt->secret);
}
