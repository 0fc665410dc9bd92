/* hash.h: the fingerprint functions. Each gives its bytes in the order in which it is printed. */
#pragma once

#include <viola/layer.h>

#define HASH_NAMES "crc32c|xxh3|md5|blake2b"
enum hash {
    HASH_CRC32C,
    HASH_XXH3,
    HASH_MD5,
    HASH_BLAKE2B,
};

#define LONGEST_PRINT 32

struct hasher {
    enum hash hash;
    size_t size;
    struct viola_secret *key; /* only for blake2b */
};

size_t hash_size(enum hash hash);

/* hasher_open() and hasher_run() may wait. */
int hasher_open(struct viola_node *node, struct hasher *hasher, enum hash hash,
                const char *key_file);
void hasher_run(const struct hasher *hasher, const void *blocks, size_t count, uint8_t *prints);

void hasher_close(struct hasher *hasher);
