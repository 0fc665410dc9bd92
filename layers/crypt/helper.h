/*
 * helper.h: what the layer and viola-luks say to each other.
 *
 * libcryptsetup takes only paths, and a key derivation can take a GiB and seconds, so it runs in a
 * process of its own, on a copy of the header. Standard input has a request, the passphrase and the
 * graph, and standard output takes the reply. The helper refuses a request of another size, which
 * would come from another build.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define HELPER_NAME "viola-luks"
#define HELPER_HEADER_FD 3
#define LONGEST_KEY 64
#define GROUP_KEY_BYTES 32
#define ANY_SLOT (-1)
#define UNFINISHED_MAGIC "VIOLAFMT"

enum action {
    FORMAT,
    UNLOCK,
    VERIFY, /* checks the key in the request's volume */
    ADD_KEY,
    REMOVE_KEY,
    SET_GRAPH,
    UNLOCK_BY_GROUP, /* derives the volume's key from the request's group key */
};

static inline bool uses_key_slots(enum action action)
{
    return action != VERIFY && action != SET_GRAPH && action != UNLOCK_BY_GROUP;
}

enum damage {
    NO_DAMAGE,
    PRIMARY_DAMAGED,
    SECONDARY_DAMAGED,
};

/* Everything needed to read and write a volume. */
struct volume {
    uint32_t version; /* of LUKS, or zero */
    uint32_t sector_size;
    uint64_t data_offset, iv_offset; /* in bytes, and in sectors of 512 */
    char cipher[96], uuid[40];
    uint32_t key_length;
    uint8_t key[LONGEST_KEY];

    uint64_t header_bytes; /* with the key slots */
    uint64_t copy_bytes;   /* of one copy of the header, without key slots */
    uint32_t damage;       /* enum damage */
    uint32_t key_slots;
    bool is_interrupted; /* the damage comes from an interrupted change */
    bool has_token;
    uint8_t graph_hash[16];
};

struct request {
    uint32_t size, action;
    struct volume volume;
    uint64_t copied_bytes;
    uint64_t detached_size; /* of the data, if the header is elsewhere */
    char pbkdf[16];
    uint32_t iterations, memory_kib;
    int32_t slot;
    bool is_typed; /* so it is tried with and without a final newline */
    uint32_t passphrase_length, graph_length;
    uint8_t group_key[GROUP_KEY_BYTES]; /* or zeroes */
};

/* -EAGAIN means that `volume.header_bytes` must be copied. */
struct reply {
    int32_t result;
    char message[256];
    struct volume volume;
    uint8_t group_key[GROUP_KEY_BYTES]; /* from the header, or zeroes */
};
