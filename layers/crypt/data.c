/*
 * data.c: setting up the encrypted volume, and reading and writing it.
 *
 * There is no handler for zero or extents, so the engine writes zeroes through the cipher and
 * reports everything as data.
 */
#include <ctype.h>
#include <stdlib.h>

#include "crypt.h"

/* From this size on, the cipher takes longer than handing the work to another thread. */
#define OFFLOADED_BYTES (128 << 10)

int crypt_begin(struct viola_node *node)
{
    struct crypt *crypt = viola_state(node);

    crypt->data = viola_child(node, 0);
    crypt->header = viola_child(node, crypt->header_node.first);
    crypt->secret = viola_secret_new(sizeof(*crypt->unlocked));
    crypt->unlocked = (struct unlocked *)crypt->secret->bytes;

    /* Start with the values from the config. An existing header overrides them. */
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

int crypt_forward(struct viola_node *node, const struct viola_request *request)
{
    const struct crypt *crypt = viola_state(node);

    return viola_forward(crypt->data, request,
                         crypt->unlocked->volume.data_offset + request->offset);
}

int crypt_read(struct viola_node *node, const struct viola_request *request)
{
    int err = crypt_forward(node, request);

    return err ? err : convert(node, request, request->data);
}

int crypt_write(struct viola_node *node, const struct viola_request *request)
{
    struct viola_request encrypted = *request;

    encrypted.data = viola_buffer_get(node, request->length);
    int err = convert(node, request, encrypted.data);
    if (!err)
        err = crypt_forward(node, &encrypted);
    viola_buffer_put(encrypted.data);
    return err;
}

int crypt_trim(struct viola_node *node, const struct viola_request *request)
{
    return ((struct crypt *)viola_state(node))->discard ? crypt_forward(node, request) : 0;
}
