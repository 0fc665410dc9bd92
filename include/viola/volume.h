/*
 * viola/volume.h: nodes that a layer publishes, such as `tank/db`.
 *
 * A layer that publishes points `.volume` at a second descriptor. Of that, only `flags`,
 * `state_size`, `status`, the handlers, `mark`, `changes`, `wanted`, `space` and `reserve` count.
 * They get the volume as their node, with a state and a lock space of its own. A flush of a volume
 * goes to its owner.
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
    uint64_t identity;  /* stable, and unlike any earlier volume's of this name */
    uint32_t alignment; /* these two are as for viola_set_limits(); zero is the default */
    uint32_t max_transfer;
    bool is_unsized; /* finding the size takes work, so it waits for `wanted` */
    uint8_t reserved[31];
};

/* Publishes a volume, from `open` on. The volume has a zeroed state, which the caller must fill in
 * before it next waits. The volume is valid until it is withdrawn or `close` returns. Fails, with a
 * reason, if the name is taken or a limit is reached. Nodes that the config puts on the volume open
 * before the running verb returns. */
VIOLA_API int viola_publish(struct viola_node *node, const struct viola_publication *publication,
                            struct viola_node **volume);

/* "db" from "tank/db", or NULL if the text does not start with this node's name and a slash. */
VIOLA_API const char *viola_volume_name(const struct viola_node *node, const char *text);

/* Fails, with a reason, if growing the volume would move data in a layer above. */
VIOLA_API int viola_may_grow_volume(struct viola_node *volume);

/* Grows a volume, and the layers above and their clients see the new size. To shrink a volume,
 * withdraw it and publish it again. */
VIOLA_API void viola_grow_volume(struct viola_node *volume, uint64_t size);

/* Has the node's `update` called soon, for a node that has grown without an `apply`. */
VIOLA_API void viola_request_update(struct viola_node *node);

/* Gives an unsized volume its size, and lets in the clients that wait for it. */
VIOLA_API void viola_settle_volume(struct viola_node *volume, uint64_t size);

/* Marks the volume as failed: new clients are refused, and `status` shows a copy of the reason. A
 * NULL reason undoes this. */
VIOLA_API void viola_refuse_volume(struct viola_node *volume, const char *reason);

/* From now on the volume's refusal does not count against its owner's state or the host's
 * health. */
VIOLA_API void viola_set_volume_optional(struct viola_node *volume);

/* Fails, with -EBUSY and a reason, while a layer above holds flushed data that the volume lacks, as
 * a write-back cache does. May wait. */
VIOLA_API int viola_check_volume_is_whole(struct viola_node *volume);

enum viola_withdrawal {
    VIOLA_IF_UNNAMED, /* fails if it has clients, or the config names it */
    VIOLA_IF_UNUSED,  /* fails if it has clients, its own or of a layer above */
    VIOLA_BY_FORCE,
};

/* Removes a volume. This closes the layers above it, disconnects its clients, and waits for its
 * requests, so the caller must hold no lock that those requests need. Fails with -EBUSY and a
 * reason. Not for `open`. May wait. */
VIOLA_API int viola_withdraw(struct viola_node *volume, enum viola_withdrawal when);

/* Locks out other changes to the layer's volumes. `violactl init` and viola_withdraw() each wait
 * for the other, so a holder lends this lock to viola_create_listed() while it withdraws. May
 * wait. */
VIOLA_API void viola_lock_volumes(struct viola_node *node);
VIOLA_API void viola_unlock_volumes(struct viola_node *node);

/* Check a volume name or a size that an operator has given. They fail with a reason. */
#define VIOLA_MAX_GIVEN_NAME 64
VIOLA_API int viola_check_name(struct viola_node *node, const char *name, size_t length);
VIOLA_API int viola_check_volume_size(struct viola_node *node, uint64_t size); /* up to 1 EiB */

/* For `check`: validates the lines of the key `volume`, and fails with a reason. Each line is NAME
 * SIZE, optionally followed by the layer's own `word`, which may be NULL. See also `full_size` in
 * viola/catalog.h. */
VIOLA_API int viola_check_volumes(struct viola_node *node, const struct viola_list *lines,
                                  const char *word);

/* Whether a line of the key `volume` has this name. */
VIOLA_API bool viola_lists_volume(const struct viola_list *lines, const char *name);

/* For `open` and `update`. During `violactl init`, this locks the volumes, calls `create` for each
 * line, and syncs the store. `create` returns -EEXIST for a volume that exists. May wait. */
VIOLA_API int viola_create_listed(struct viola_node *node, const struct viola_list *lines,
                                  const char *word,
                                  int (*create)(struct viola_node *node, const char *name,
                                                uint64_t size, bool has_word));

#endif
