/* crypt.h: the node's state, and what its files share. Functions that return an int may wait. */
#pragma once

#include "cipher.h"

#define PIECE_BYTES (UINT32_C(256) << 10)
#define DIGEST_BYTES 32
#define BLANK_BYTES (UINT64_C(1) << 20) /* what `init` zeroes at each end */

/* The lanes use the lock offsets below this one. */
#define HEADER_LOCK LANES

enum format {
    LUKS,
    PLAIN,
};

/* What the kernel keyring keeps across a restart. It is valid while the header and the key's source
 * are unchanged. A newer daemon may read it, so fields are only appended, and default to zero. */
struct unlocked {
    struct volume volume;
    uint8_t header_digest[DIGEST_BYTES], source_digest[DIGEST_BYTES];
    uint64_t reader; /* the process that last read the key file, or zero for a typed passphrase */
    uint8_t file_digest[DIGEST_BYTES];
    uint8_t group_key[GROUP_KEY_BYTES]; /* zeroes if the volume was not formatted in a key group */
    uint8_t group_digest[DIGEST_BYTES]; /* of the `key-group` in the config */
};

struct crypt {
    unsigned format, pbkdf;
    const char *key_file, *credential, *key_group, *cipher_name, *hash;
    struct viola_nodes header_node;
    uint64_t key_size, sector_size, iv_offset, pbkdf_iterations, pbkdf_memory;
    bool discard, allow_weak;

    struct viola_child *data, *header;
    struct viola_secret *secret; /* holds `unlocked` */
    struct unlocked *unlocked;
    struct cipher cipher;
    size_t next_lane;
    uint64_t unread_parts; /* counts the failed reads of the header */
    char *unsaved_graph;
    uint8_t graph_hash[sizeof(((struct volume *)0)->graph_hash)]; /* of the last attempt to save */

    const char *shown_format, *shown_cipher, *uuid;
    uint64_t key_slots;
};

#define PBKDF_NAMES "argon2id|argon2i|pbkdf2"

/* header.c */

/* Hashes the start of the header. VIOLA_BLANK, without a reason, if there is no LUKS header. */
int header_identify(struct viola_node *node, uint8_t *digest);

/* Whether an `init` has begun to write a header and has not finished. */
bool header_is_unfinished(struct viola_node *node);

struct operation {
    enum action action;
    const struct viola_secret *passphrase;
    bool is_typed;
    int slot;
    const char *graph;
    const uint8_t *group_key; /* for FORMAT and UNLOCK_BY_GROUP */
    /* For FORMAT: runs once the volume is known, before the header is complete. */
    int (*prepare)(struct viola_node *node);
};

/* Runs the operation in viola-luks, writes the changed sectors back, and updates `unlocked`. */
int header_operate(struct viola_node *node, const struct operation *operation);

/* spawn.c. helper_exchange() takes this structure. It blocks, so it runs on an offload thread. */
struct exchange {
    const char *program;
    int header_fd;
    struct request request;
    struct reply reply;
    const void *passphrase, *graph;
};
void helper_exchange(void *context);

/* group.c */

/* What another open node of the same `key-group` keeps, as a `struct unlocked` that the caller
 * frees; or NULL. Start with a `*cursor` of NULL, and call it again for the next node. */
struct viola_secret *group_next_peer(struct viola_node *node, const struct viola_section **cursor);

/* Whether another open node of the `key-group` has more key slots. A slot cannot be copied without
 * its passphrase, since each volume has a key of its own. */
bool group_has_more_keys(struct viola_node *node);

/* Lets the other nodes of the `key-group` find this one. */
void group_join(struct crypt *crypt);

/* keys.c */

/* Reads the key file or the credential. Returns VIOLA_LOCKED, with a reason, if there is none. */
int keys_read_configured(struct viola_node *node, struct viola_secret **passphrase);

/* Fails if other users have access to the `key-file`. A credential's mode is up to systemd. */
int keys_check_file(struct viola_node *node);
int keys_unlock(struct viola_node *node);

/* Brings the keyring, the status fields and the node's health in line with `unlocked`. */
void keys_publish(struct viola_node *node);
void crypt_reshaped(struct viola_node *node);
extern const struct viola_verb crypt_verbs[];

/* format.c */
int crypt_init(struct viola_node *node);

/* data.c. `open` and `init` start with crypt_begin(), and crypt_end() undoes it. Neither waits. */
int crypt_begin(struct viola_node *node);
void crypt_end(struct viola_node *node);
uint64_t crypt_size(const struct crypt *crypt);
viola_handler crypt_read, crypt_write, crypt_trim, crypt_forward;
