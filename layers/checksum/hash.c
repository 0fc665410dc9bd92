/* hash.c: ISA-L, xxHash, OpenSSL and libsodium behind one call. */
#include <endian.h>
#include <isa-l/crc.h>
#include <openssl/evp.h>
#include <sodium.h>
#include <xxhash.h>

#include "checksum.h"

#define KEY_BYTES 32

/* From this size on, a slow hash takes longer than handing the work to another thread. */
#define OFFLOADED_BLOCKS 16

size_t hash_size(enum hash hash)
{
    return (size_t)4 << hash;
}

int hasher_open(struct viola_node *node, struct hasher *hasher, enum hash hash,
                const char *key_file)
{
    uint8_t probe[EVP_MAX_MD_SIZE];

    *hasher = (struct hasher){hash, hash_size(hash)};
    if (hash == HASH_MD5 && !EVP_Digest("", 0, probe, NULL, EVP_md5(), NULL))
        return viola_fail(node, ENOTSUP, "OpenSSL refuses md5 here");
    if (hash != HASH_BLAKE2B)
        return 0;

    struct viola_secret *file;
    int err = viola_secret_read(node, key_file, &file);
    if (err)
        return -EIO; /* not VIOLA_LOCKED: no passphrase can unlock it */
    hasher->key = viola_secret_new(KEY_BYTES);
    crypto_generichash(hasher->key->bytes, KEY_BYTES, file->bytes, file->length, NULL, 0);
    viola_secret_free(file);
    return 0;
}

void hasher_close(struct hasher *hasher)
{
    viola_secret_free(hasher->key);
    hasher->key = NULL;
}

static void hash_block(const struct hasher *hasher, const uint8_t *block, uint8_t *print)
{
    if (hasher->hash == HASH_CRC32C)
        memcpy(print, &(uint32_t){htobe32(~crc32_iscsi((uint8_t *)block, BLOCK_BYTES, UINT32_MAX))},
               4);
    else if (hasher->hash == HASH_XXH3)
        memcpy(print, &(uint64_t){htobe64(XXH3_64bits(block, BLOCK_BYTES))}, 8);
    else if (hasher->hash == HASH_MD5)
        EVP_Digest(block, BLOCK_BYTES, print, NULL, EVP_md5(), NULL);
    else
        crypto_generichash(print, hasher->size, block, BLOCK_BYTES, hasher->key->bytes, KEY_BYTES);

    /* All zeroes would mean that the block has no fingerprint. */
    print[hasher->size - 1] |= viola_is_zero(print, hasher->size);
}

struct work {
    const struct hasher *hasher;
    const uint8_t *blocks;
    size_t count;
    uint8_t *prints;
};

static void hash_blocks(void *context)
{
    const struct work *work = context;

    for (size_t i = 0; i < work->count; i++)
        hash_block(work->hasher, work->blocks + i * BLOCK_BYTES,
                   work->prints + i * work->hasher->size);
}

void hasher_run(const struct hasher *hasher, const void *blocks, size_t count, uint8_t *prints)
{
    struct work work = {hasher, blocks, count, prints};

    if (hasher->hash >= HASH_MD5 && count >= OFFLOADED_BLOCKS)
        viola_offload(hash_blocks, &work);
    else
        hash_blocks(&work);
}
