/* cipher.h: sectors through OpenSSL, with dm-crypt's names and IVs. */
#pragma once

#include <openssl/evp.h>
#include <viola/layer.h>

#include "helper.h"

/* A lane is one set of OpenSSL contexts. Lane 0 is for the I/O thread, and each other lane serves
 * one offload thread at a time. */
#define LANES 5

struct cipher {
    uint32_t sector_size;
    uint64_t iv_offset, iv_mask;
    struct lane {
        EVP_CIPHER_CTX *directions[2]; /* decrypting, encrypting */
        EVP_CIPHER_CTX *essiv;
    } lanes[LANES];
};

/* Checks a name such as aes-xts-plain64, and the key length unless that is zero. Returns the
 * cipher's default key length, or an error with a reason. */
int cipher_check(struct viola_node *node, const char *name, size_t key_length, bool allows_weak);

/* The volume's cipher must have passed cipher_check(). */
int cipher_open(struct viola_node *node, struct cipher *cipher, const struct volume *volume);
void cipher_close(struct cipher *cipher);

/* `offset` counts from the start of the data. The two buffers may be the same. */
int cipher_run(const struct cipher *cipher, size_t lane, bool encrypts, uint64_t offset,
               const void *from, void *to, size_t length);

/* Turns a passphrase into the key of a plain volume, as cryptsetup does. */
int cipher_hash_passphrase(struct viola_node *node, const char *hash,
                           const struct viola_secret *passphrase, struct volume *volume);
