/* psk.h: pre-shared keys, from a file of IDENTITY:HEX lines such as psktool writes. */
#pragma once

#include "base/error.h"

#define PSK_LONGEST_IDENTITY 255

struct psk {
    const char *identity; /* interned */
    const uint8_t *key;
    size_t length;
};

struct psk_table {
    struct psk *items;
    size_t count;
    uint8_t *keys; /* guarded, and left out of core dumps */
    size_t keys_length;
};

/* Blocks. Free the table after a failure too. */
int psk_table_load(struct psk_table *table, const char *path, struct error *error);
void psk_table_free(struct psk_table *table);

const struct psk *psk_find(const struct psk_table *table, const char *identity);
