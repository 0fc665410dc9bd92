/* format.c: `violactl init`, which writes a LUKS2 header to a blank child. */
#include <sodium.h>
#include <stdlib.h>

#include "crypt.h"

#define HEADER_BYTES (UINT64_C(16) << 20)

/* Writes encrypted zeroes at both ends, so that the volume counts as blank for a later `init`. With
 * a detached header the data is left alone, since nothing there would mark an interrupted
 * format. */
static int blank_ends(struct viola_node *node)
{
    static _Alignas(4096) char zeroes[PIECE_BYTES];
    struct crypt *crypt = viola_state(node);
    uint64_t size = crypt_size(crypt);

    if (crypt->header != crypt->data)
        return 0;

    int err = cipher_open(node, &crypt->cipher, &crypt->unlocked->volume);
    for (uint64_t at = 0; !err && at < size; at += PIECE_BYTES) {
        if (at >= BLANK_BYTES && at + BLANK_BYTES < size)
            at = size - BLANK_BYTES;
        err = crypt_write(node, &(struct viola_request){VIOLA_WRITE, 0, at,
                                                        viola_min(size - at, PIECE_BYTES), zeroes});
    }
    return err ? err : viola_flush(crypt->data);
}

static int check_children(struct viola_node *node)
{
    const struct crypt *crypt = viola_state(node);
    bool is_detached = crypt->header != crypt->data;
    int err = viola_check_blank(node, crypt->header, header_is_unfinished(node));

    if (!err && is_detached)
        err = viola_check_blank(node, crypt->data, false);
    if (!err && viola_size(crypt->header) < HEADER_BYTES + (is_detached ? 0 : 4096))
        err = viola_fail(node, ENOSPC, "'%s' is too small: the header alone takes 16 MiB",
                         viola_child_name(crypt->header));
    if (!err && viola_is_read_only(node))
        err = viola_fail(node, EROFS, "it is read-only, and cannot be formatted");
    return err;
}

/* Each disk of a key group needs one too, since it may come to be the only one left. */
static int read_first_passphrase(struct viola_node *node, struct viola_secret **passphrase)
{
    const struct crypt *crypt = viola_state(node);
    int err = keys_check_file(node);

    if (err)
        return err;
    err = keys_read_configured(node, passphrase);
    if (!err || crypt->key_file || crypt->credential)
        return err;
    return viola_fail(node, -VIOLA_LOCKED,
                      "formatting takes a 'key-file'; add-key and remove-key can replace it later");
}

static int write_header(struct viola_node *node, const struct viola_secret *passphrase,
                        const struct unlocked *peer)
{
    const struct crypt *crypt = viola_state(node);
    uint8_t *group_key = crypt->unlocked->group_key;
    char *graph = viola_describe_graph(node, crypt->header);

    if (peer)
        memcpy(group_key, peer->group_key, GROUP_KEY_BYTES);
    else if (crypt->key_group)
        randombytes_buf(group_key, GROUP_KEY_BYTES);

    int err =
        header_operate(node, &(struct operation){FORMAT, passphrase, .graph = graph,
                                                 .group_key = group_key, .prepare = blank_ends});
    free(graph);
    return err;
}

static int format(struct viola_node *node)
{
    struct viola_secret *passphrase = NULL;
    struct viola_secret *peer = group_next_peer(node, &(const struct viola_section *){NULL});
    int err = check_children(node);

    if (!err)
        err = read_first_passphrase(node, &passphrase);
    if (!err)
        err = write_header(node, passphrase, peer ? (const void *)peer->bytes : NULL);
    viola_secret_free(passphrase);
    viola_secret_free(peer);
    if (err)
        return err;
    if (group_has_more_keys(node))
        viola_log(node,
                  "other disks of its key group have passphrases that it lacks; add each with: "
                  "violactl add-key %s",
                  viola_name(node));
    viola_set_fresh(node);
    viola_log(node, "formatted");
    return 0;
}

/* Returns 1 if formatting is needed. Even --force spares a volume that the configured key opens. */
static int needs_format(struct viola_node *node)
{
    const struct crypt *crypt = viola_state(node);
    struct viola_secret *passphrase = NULL;
    uint8_t digest[DIGEST_BYTES];
    int err = header_identify(node, digest);

    if (err || !viola_is_forced(node, crypt->header))
        return err == VIOLA_BLANK ? 1 : err;
    err = keys_read_configured(node, &passphrase);
    if (!err)
        err = header_operate(node, &(struct operation){UNLOCK, passphrase, .is_typed = true});
    viola_secret_free(passphrase);
    return err == -EPERM || err == VIOLA_CORRUPT ? 1 : err;
}

int crypt_init(struct viola_node *node)
{
    const struct crypt *crypt = viola_state(node);

    if (crypt->format == PLAIN)
        return keys_check_file(node);

    int result = crypt_begin(node);
    if (!result)
        result = needs_format(node);
    if (result > 0)
        result = format(node);
    crypt_end(node);
    return result;
}
