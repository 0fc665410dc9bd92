/*
 * viola/volume.h: nodes that a layer publishes, such as `tank/db`.
 *
 * A layer that publishes points `.volume` at a second descriptor. Of that, only `flags`,
 * `state_size`, `status`, the handlers, `mark`, `changes` and `wanted` count. They get the volume
 * as their node, with a state and a lock space of its own. A flush of a volume goes to its owner.
 *
 * `db+WORD` is a way to change `db`, so a wildcard export serves it only if it serves `db`.
 */
#ifndef VIOLA_VOLUME_H
#define VIOLA_VOLUME_H

#include <viola/params.h>
#include <viola/request.h>

#define VIOLA_MAX_VOLUMES 8192    /* of one owner */
#define VIOLA_MAX_VOLUME_NAME 255 /* bytes, after the owner's name and the slash */

struct viola_publication {
    const char *name; /* as in "db". One with an '@' is read-only. It is copied. */
    uint64_t size;
    uint64_t identity;  /* lasts, and differs from that of an earlier volume of this name */
    uint32_t alignment; /* these two are as for viola_set_limits(); zero is the default */
    uint32_t max_transfer;
    bool is_unsized; /* its size takes work, which waits until the volume is `wanted` */
    uint8_t reserved[31];
};

/* From `open` on. Gives the volume, with a zeroed state to fill in before the caller next waits. It
 * is valid until it is withdrawn or `close` returns. Fails, with a reason, if the name is taken or
 * past a limit. What the config puts on it opens before the running verb returns. */
VIOLA_API int viola_publish(struct viola_node *node, const struct viola_publication *publication,
                            struct viola_node **volume);

/* "db" from "tank/db", or NULL if the text does not start with this node's name and a slash. */
VIOLA_API const char *viola_volume_name(const struct viola_node *node, const char *text);

/* The growth reaches the layers above and their clients. Fails, with a reason, if it would move
 * data there. To shrink a volume, withdraw it and publish it again. */
VIOLA_API int viola_may_grow_volume(struct viola_node *volume);
VIOLA_API void viola_grow_volume(struct viola_node *volume, uint64_t size);

/* Gives an unsized volume its size, and lets in the clients that wait for it. */
VIOLA_API void viola_settle_volume(struct viola_node *volume, uint64_t size);

/* The volume has failed: new clients are refused, and `status` gives the reason, which is copied.
 * NULL takes that back. */
VIOLA_API void viola_refuse_volume(struct viola_node *volume, const char *reason);

/* From now on the volume's refusal does not count against its owner's state or the host's health.
 */
VIOLA_API void viola_set_volume_optional(struct viola_node *volume);

/* Fails, with -EBUSY and a reason, while a layer above holds flushed data that the volume lacks, as
 * a write-back cache does. May wait. */
VIOLA_API int viola_check_volume_is_whole(struct viola_node *volume);

enum viola_withdrawal {
    VIOLA_IF_UNNAMED, /* fails if it has clients, or the config names it */
    VIOLA_IF_UNUSED,  /* fails if it has clients, its own or of a layer above */
    VIOLA_BY_FORCE,
};

/* Closes the layers above it, ends its clients, and waits for its requests, so the caller must hold
 * no lock that those need. Fails with -EBUSY and a reason. Not for `open`. May wait. */
VIOLA_API int viola_withdraw(struct viola_node *volume, enum viola_withdrawal when);

/* Keeps the layer's changes to its volumes apart. `violactl init` and viola_withdraw() each wait
 * for the other, so the holder lends the lock to viola_create_listed() while it withdraws. The
 * first may wait. */
VIOLA_API void viola_lock_volumes(struct viola_node *node);
VIOLA_API void viola_unlock_volumes(struct viola_node *node);

/* What an operator may give. These fail with a reason. */
#define VIOLA_MAX_GIVEN_NAME 64
VIOLA_API int viola_check_name(struct viola_node *node, const char *name, size_t length);
VIOLA_API int viola_check_volume_size(struct viola_node *node, uint64_t size); /* up to 1 EiB */

/* The key `volume`. Each line is NAME SIZE, and then perhaps the layer's own `word`, or NULL. The
 * first is for `check`, and fails with a reason. */
VIOLA_API int viola_check_volumes(struct viola_node *node, const struct viola_list *lines,
                                  const char *word);
VIOLA_API bool viola_lists_volume(const struct viola_list *lines, const char *name);

/* For `open` and `update`. During `violactl init` it takes the lock, calls `create` for each line,
 * and syncs the store. That returns -EEXIST for a volume that is there. May wait. */
VIOLA_API int viola_create_listed(struct viola_node *node, const struct viola_list *lines,
                                  const char *word,
                                  int (*create)(struct viola_node *node, const char *name,
                                                uint64_t size, bool has_word));

#endif
