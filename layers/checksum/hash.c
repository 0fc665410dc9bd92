/* hash.c: ISA-L, xxHash, OpenSSL and libsodium behind one call. */
#include <endian.h>
#include <fcntl.h>
#include <isa-l/crc.h>
#include <openssl/evp.h>
#include <sodium.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

#include "checksum.h"

#define KEY_BYTES 32
#define LARGEST_KEY_FILE (8 << 20)

/* From here on a slow hash takes longer than the trip to a thread. */
#define OFFLOADED_BLOCKS 16

size_t hash_size(enum hash hash)
{
    return (size_t)4 << hash;
}

struct key_reading {
    const char *path;
    uint8_t *key;
    size_t length;
    int code;
};

static void digest_key_file(void *context)
{
    struct key_reading *reading = context;
    int fd = open(reading->path, O_RDONLY | O_CLOEXEC);
    crypto_generichash_state state;
    uint8_t bytes[4096];
    ssize_t count = -1;

    crypto_generichash_init(&state, NULL, 0, KEY_BYTES);
    while (fd >= 0 && reading->length <= LARGEST_KEY_FILE &&
           (count = read(fd, bytes, sizeof(bytes))) > 0) {
        crypto_generichash_update(&state, bytes, (size_t)count);
        reading->length += (size_t)count;
    }
    reading->code = count < 0 ? errno : 0;
    crypto_generichash_final(&state, reading->key, KEY_BYTES);
    sodium_memzero(bytes, sizeof(bytes));
    sodium_memzero(&state, sizeof(state));
    if (fd >= 0)
        close(fd);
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

    struct key_reading reading = {key_file, sodium_init() < 0 ? NULL : sodium_malloc(KEY_BYTES)};
    if (!reading.key)
        return viola_fail(node, ENOMEM, "no memory for its key");
    viola_offload(digest_key_file, &reading);
    if (!reading.code && reading.length && reading.length <= LARGEST_KEY_FILE) {
        hasher->key = reading.key;
        return 0;
    }
    sodium_free(reading.key);
    return viola_fail(node, EIO, "cannot use the key file %s: %s", key_file,
                      reading.code     ? strerror(reading.code)
                      : reading.length ? "it is over the limit of 8 MiB"
                                       : "it is empty");
}

void hasher_close(struct hasher *hasher)
{
    if (hasher->key)
        sodium_free(hasher->key);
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
        crypto_generichash(print, hasher->size, block, BLOCK_BYTES, hasher->key, KEY_BYTES);

    uint8_t any = 0;
    for (size_t i = 0; i < hasher->size; i++)
        any |= print[i];
    print[hasher->size - 1] |= !any;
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
