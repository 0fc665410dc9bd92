/*
 * viola/secret.h: keys and passphrases, in memory that is guarded, locked and wiped.
 *
 * From the first secret on, the daemon dumps no core, since libraries keep
 * their own copies of keys.
 */
#ifndef VIOLA_SECRET_H
#define VIOLA_SECRET_H

#include <viola/job.h>

#define VIOLA_LOCKED (-ENOKEY) /* from `open`: the node waits for `violactl unlock` */

struct viola_secret {
    size_t length;
    uint8_t *bytes; /* aligned for any structure */
};

/* Returns a zeroed secret. This cannot fail. */
VIOLA_API struct viola_secret *viola_secret_new(size_t length);

/* Wipes and frees a secret, which may be NULL. */
VIOLA_API void viola_secret_free(struct viola_secret *secret);

/* Reads a key file, byte for byte. Fails with VIOLA_LOCKED, and a reason, if it is unreadable,
 * empty, over 8 MiB, a pipe or /dev/stdin. May wait. */
VIOLA_API int viola_secret_read(struct viola_node *node, const char *path,
                                struct viola_secret **secret);

/* For a key file that is about to protect data: fails, with a reason that gives the chmod, if users
 * other than its owner have access to it. May wait. */
VIOLA_API int viola_secret_check_file(struct viola_node *node, const char *path);

/* Whether all of the node's data is encrypted beneath it. A layer that sends such data to another
 * host must have the copy encrypted too, unless viola_allows_weaker(). */
VIOLA_API bool viola_is_encrypted(const struct viola_node *node);

/* Whether the node's section says `allow-weaker = yes`. */
VIOLA_API bool viola_allows_weaker(const struct viola_node *node);

/* For `open`: what `violactl unlock` is offering, or NULL. It stays the engine's. */
VIOLA_API const struct viola_secret *viola_secret_offered(struct viola_node *node);

/* For `open` or a verb of a layer with VIOLA_ENCRYPTS: whether the operator has named a node above,
 * so that other nodes get the same passphrase or verb. */
VIOLA_API bool viola_is_one_of_several(const struct viola_node *node);

/* For a verb: gets the secret that the operator gives on standard input. The engine owns it. If
 * this fails, the verb must return the error at once, and is then run again with the secret. A
 * terminal asks twice if the secret `is_new`. */
VIOLA_API int viola_secret_ask(struct viola_job *job, bool is_new,
                               const struct viola_secret **secret);

/* Keeps one secret of up to 4096 bytes for the node in the kernel's keyring, if there is one. The
 * secret survives a restart or a crash of the daemon. May wait. */
VIOLA_API void viola_secret_keep(struct viola_node *node, const struct viola_secret *secret);

/* Returns a copy of the kept secret, or NULL. May wait. */
VIOLA_API struct viola_secret *viola_secret_recall(struct viola_node *node);

/* Returns a copy of the secret that the node of another section keeps. It returns NULL unless that
 * node is open, and is of the caller's own layer. */
struct viola_section;
VIOLA_API struct viola_secret *viola_secret_recall_peer(struct viola_node *node,
                                                        const struct viola_section *section);

#endif
