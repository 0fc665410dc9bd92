/* crypt.c: encryption as dm-crypt does it: the config keys, and opening the volume. */
#include "crypt.h"

#include <sodium.h>

static int crypt_check(struct viola_node *node)
{
    const struct crypt *crypt = viola_state(node);
    const char *const foreign[][3] = {{"hash", "iv-offset"}, {"header", "pbkdf", "key-group"}};
    uint64_t fewest_iterations = crypt->pbkdf == 2 ? 1000 : 4;

    for (size_t i = 0; i < 3 && foreign[crypt->format][i]; i++)
        if (viola_given(node, foreign[crypt->format][i]))
            return viola_fail(node, EINVAL, "'%s' is only for 'format = %s'",
                              foreign[crypt->format][i], crypt->format == LUKS ? "plain" : "luks");
    if (crypt->key_file && crypt->credential)
        return viola_fail(node, EINVAL, "give either 'key-file' or 'credential'");
    if (crypt->credential && strchr(crypt->credential, '/'))
        return viola_fail(node, EINVAL, "'credential' is a name; a path goes in 'key-file'");
    if ((crypt->sector_size & (crypt->sector_size - 1)) || crypt->key_size % 8)
        return viola_fail(node, EINVAL,
                          "'sector-size' is a power of two, and 'key-size' a multiple of 8");
    if (crypt->pbkdf_iterations && crypt->pbkdf_iterations < fewest_iterations)
        return viola_fail(node, EINVAL, "this pbkdf takes at least %d iterations",
                          (int)fewest_iterations);

    int result = cipher_check(node, crypt->cipher_name, crypt->key_size / 8, crypt->allow_weak);
    return result < 0 ? result : 0;
}

static int check_volume(struct viola_node *node)
{
    const struct crypt *crypt = viola_state(node);
    const struct volume *volume = &crypt->unlocked->volume;
    int result = cipher_check(node, volume->cipher, volume->key_length, crypt->allow_weak);

    if (result < 0)
        return result;
    if ((viola_given(node, "cipher") && strcasecmp(crypt->cipher_name, volume->cipher) != 0) ||
        (crypt->sector_size && crypt->sector_size != volume->sector_size))
        return viola_fail(node, EINVAL,
                          "its keys differ from the header's: cipher = %s, sector-size = %u",
                          volume->cipher, volume->sector_size);
    if (volume->version && crypt->header == crypt->data &&
        volume->data_offset < volume->header_bytes)
        return viola_fail(node, EINVAL, "'%s' is a detached header; name it in 'header'",
                          viola_child_name(crypt->header));
    if (!crypt_size(crypt))
        return viola_fail(node, EINVAL, "'%s' ends before the data begins",
                          viola_child_name(crypt->data));
    return 0;
}

/* The node's identity follows the LUKS UUID or the plain key: with another key the same config
 * shows other data. */
static uint64_t identity_of(const struct volume *volume)
{
    uint64_t digest[2];

    if (volume->version)
        crypto_generichash((uint8_t *)digest, sizeof(digest), (const uint8_t *)volume->uuid,
                           strlen(volume->uuid), NULL, 0);
    else
        crypto_generichash((uint8_t *)digest, sizeof(digest), volume->key, volume->key_length, NULL,
                           0);
    return digest[0];
}

static int crypt_update(struct viola_node *node)
{
    viola_set_size(node, crypt_size(viola_state(node)));
    return 0;
}

static bool crypt_space(struct viola_node *node, struct viola_space *space)
{
    const struct crypt *crypt = viola_state(node);

    if (!viola_child_space(crypt->data, space))
        return false;
    space->ignores_trims |= !crypt->discard;
    /* Without trims, the blank far end that `init` has written keeps its space too. */
    uint64_t own = crypt->unlocked->volume.data_offset + (space->ignores_trims ? BLANK_BYTES : 0);
    space->capacity -= viola_min(own, space->capacity);
    return true;
}

static int crypt_open(struct viola_node *node)
{
    struct crypt *crypt = viola_state(node);
    int err = crypt_begin(node);
    const struct volume *volume = &crypt->unlocked->volume;

    if (!err)
        err = keys_unlock(node);
    if (!err)
        err = check_volume(node);
    if (!err)
        err = cipher_open(node, &crypt->cipher, volume);
    if (err) {
        crypt_end(node);
        return err;
    }
    if (!volume->is_interrupted)
        memcpy(crypt->graph_hash, volume->graph_hash, sizeof(crypt->graph_hash));
    keys_publish(node);
    if (keys_check_file(node) < 0)
        viola_log(node, "%s", viola_reason(node));
    /* Plain volumes on different disks may share a key. */
    (volume->version ? viola_set_identity : viola_set_variant)(node, identity_of(volume));
    viola_set_limits(node, volume->sector_size, PIECE_BYTES);
    if (volume->sector_size > viola_sector_size(crypt->data))
        viola_set_medium(node, volume->sector_size, viola_is_rotational(crypt->data));
    return crypt_update(node);
}

VIOLA_LAYER(.name = "crypt", .summary = "encrypts its child, in the LUKS or plain format",
            .children = {1, 1},
            .flags = VIOLA_HANDLES_FUA | VIOLA_ENCRYPTS | VIOLA_SHARES_STATE | VIOLA_WRITES_THROUGH,
            .state_size = sizeof(struct crypt),
            .params = VIOLA_PARAMS(
                VIOLA_PATH(struct crypt, key_file, "holds the passphrase, byte for byte",
                           .flags = VIOLA_KEEPS_DATA | VIOLA_KEY_FILE),
                VIOLA_TEXT(struct crypt, credential, "the systemd credential that does",
                           .flags = VIOLA_KEEPS_DATA),
                VIOLA_TEXT(struct crypt, key_group, "nodes formatted under one name open together",
                           .flags = VIOLA_KEEPS_DATA),
                VIOLA_CHOICE(struct crypt, format, "with a header, or without",
                             .choices = "luks|plain", .fallback = "luks"),
                VIOLA_NODES(struct crypt, header_node, "a node that holds the header",
                            .key = "header", .maximum = 1),
                VIOLA_TEXT(struct crypt, cipher_name, "as dm-crypt names it", .key = "cipher",
                           .fallback = "aes-xts-plain64"),
                VIOLA_NUMBER(struct crypt, key_size, "bits of the volume's key", .minimum = 32,
                             .maximum = 512),
                VIOLA_SIZE(struct crypt, sector_size, "the unit of encryption", .minimum = 512,
                           .maximum = 4096),
                VIOLA_BOOL(struct crypt, discard, "passes trim down", .flags = VIOLA_LIVE),
                VIOLA_CHOICE(struct crypt, pbkdf, "derives keys from new passphrases",
                             .choices = PBKDF_NAMES, .fallback = "argon2id", .flags = VIOLA_LIVE),
                VIOLA_NUMBER(struct crypt, pbkdf_iterations, "its cost; without it, about 2 s",
                             .flags = VIOLA_LIVE, .minimum = 1, .maximum = UINT32_MAX),
                VIOLA_SIZE(struct crypt, pbkdf_memory, "the most that argon2 uses",
                           .flags = VIOLA_LIVE, .minimum = 32 << 10, .maximum = UINT64_C(4) << 30),
                VIOLA_TEXT(struct crypt, hash, "plain: turns the passphrase into the key"),
                VIOLA_NUMBER(struct crypt, iv_offset,
                             "plain: the first sector's number, in units of 512"),
                VIOLA_BOOL(struct crypt, allow_weak, "permits Blowfish, DES and triple DES",
                           .flags = VIOLA_KEEPS_DATA)),
            .status = VIOLA_PARAMS(
                VIOLA_TEXT(struct crypt, shown_format, "luks2, luks1 or plain", .key = "format"),
                VIOLA_TEXT(struct crypt, shown_cipher, "in use", .key = "cipher"),
                VIOLA_TEXT(struct crypt, uuid, "of the header"),
                VIOLA_NUMBER(struct crypt, key_slots, "passphrases that open it")),
            .verbs = crypt_verbs, .check = crypt_check, .init = crypt_init, .open = crypt_open,
            .update = crypt_update, .reshaped = crypt_reshaped, .close = crypt_end,
            .read = crypt_read, .write = crypt_write, .trim = crypt_trim, .prefetch = crypt_forward,
            .space = crypt_space);
