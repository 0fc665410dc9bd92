/*
 * crypt.c: encryption as dm-crypt does it.
 *
 * There is no handler for zero or extents, so the engine writes zeroes through the cipher and calls
 * everything data.
 */
#include "crypt.h"

#include <ctype.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* From here on the cipher takes longer than the trip to a thread. */
#define OFFLOADED_BYTES (128 << 10)

static int crypt_check(struct viola_node *node)
{
    const struct crypt *crypt = viola_state(node);
    const char *const foreign[][2] = {{"hash", "iv-offset"}, {"header", "pbkdf"}};
    uint64_t fewest_iterations = crypt->pbkdf == 2 ? 1000 : 4;

    for (size_t i = 0; i < 2; i++)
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

int crypt_begin(struct viola_node *node)
{
    struct crypt *crypt = viola_state(node);

    crypt->data = viola_child(node, 0);
    crypt->header = viola_child(node, crypt->header_node.first);
    crypt->secret = viola_secret_new(sizeof(*crypt->unlocked));
    crypt->unlocked = (struct unlocked *)crypt->secret->bytes;

    /* As the keys have it. A header that exists knows better. */
    struct volume *volume = &crypt->unlocked->volume;
    uint64_t usual_sector =
        crypt->format == LUKS && viola_size(crypt->data) % 4096 == 0 ? 4096 : 512;
    volume->sector_size = (uint32_t)(crypt->sector_size ? crypt->sector_size : usual_sector);
    volume->iv_offset = crypt->iv_offset;
    volume->key_length =
        (uint32_t)(crypt->key_size ? crypt->key_size / 8
                                   : (uint64_t)cipher_check(node, crypt->cipher_name, 0, true));
    for (size_t i = 0; crypt->cipher_name[i] && i + 1 < sizeof(volume->cipher); i++)
        volume->cipher[i] = (char)tolower((unsigned char)crypt->cipher_name[i]);
    return viola_reserve(node, PIECE_BYTES);
}

void crypt_end(struct viola_node *node)
{
    struct crypt *crypt = viola_state(node);

    cipher_close(&crypt->cipher);
    viola_secret_free(crypt->secret);
    free(crypt->unsaved_graph);
}

uint64_t crypt_size(const struct crypt *crypt)
{
    const struct volume *volume = &crypt->unlocked->volume;
    uint64_t size = viola_size(crypt->data);

    size = size > volume->data_offset ? size - volume->data_offset : 0;
    return size - size % volume->sector_size;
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

/* A key that is another one shows other data, though no key of the config has changed. */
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

struct conversion {
    const struct cipher *cipher;
    size_t lane;
    const struct viola_request *request;
    void *to;
    int result;
};

static void convert_now(void *context)
{
    struct conversion *conversion = context;
    const struct viola_request *request = conversion->request;

    conversion->result =
        cipher_run(conversion->cipher, conversion->lane, request->op == VIOLA_WRITE,
                   request->offset, request->data, conversion->to, request->length);
}

static int convert(struct viola_node *node, const struct viola_request *request, void *to)
{
    struct crypt *crypt = viola_state(node);
    struct conversion conversion = {&crypt->cipher, 0, request, to};
    struct viola_lock lock;

    if (request->length < OFFLOADED_BYTES) {
        convert_now(&conversion);
        return conversion.result;
    }
    conversion.lane = 1 + crypt->next_lane++ % (LANES - 1);
    viola_lock(node, &lock, conversion.lane, 1, VIOLA_EXCLUSIVE);
    viola_offload(convert_now, &conversion);
    viola_unlock(node, &lock);
    return conversion.result;
}

static int forward(struct viola_node *node, const struct viola_request *request)
{
    const struct crypt *crypt = viola_state(node);

    return viola_forward(crypt->data, request,
                         crypt->unlocked->volume.data_offset + request->offset);
}

static int crypt_read(struct viola_node *node, const struct viola_request *request)
{
    int err = forward(node, request);

    return err ? err : convert(node, request, request->data);
}

int crypt_write(struct viola_node *node, const struct viola_request *request)
{
    struct viola_request encrypted = *request;

    encrypted.data = viola_buffer_get(node, request->length);
    int err = convert(node, request, encrypted.data);
    if (!err)
        err = forward(node, &encrypted);
    viola_buffer_put(encrypted.data);
    return err;
}

static int crypt_trim(struct viola_node *node, const struct viola_request *request)
{
    return ((struct crypt *)viola_state(node))->discard ? forward(node, request) : 0;
}

VIOLA_LAYER(.name = "crypt", .summary = "encrypts its child, in the LUKS or plain format",
            .children = {1, 1}, .flags = VIOLA_HANDLES_FUA | VIOLA_ENCRYPTS | VIOLA_SHARES_STATE,
            .state_size = sizeof(struct crypt),
            .params = VIOLA_PARAMS(
                VIOLA_PATH(struct crypt, key_file, "holds the passphrase, byte for byte",
                           .flags = VIOLA_KEEPS_DATA | VIOLA_KEY_FILE),
                VIOLA_TEXT(struct crypt, credential, "the systemd credential that does",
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
            .read = crypt_read, .write = crypt_write, .trim = crypt_trim, .prefetch = forward);
