/*
 * viola/lien.h: what this host remembers about a node, in `state-dir`.
 *
 * These records are for a layer whose child has no label. They do not travel with the disks, so the
 * layer must stay safe when it finds none. Each function here that returns an int may wait, and its
 * effect is durable on return.
 */
#ifndef VIOLA_LIEN_H
#define VIOLA_LIEN_H

#include <viola/request.h>

/* A lien records that a node depends on a child, and survives changes of the config. */
enum viola_lien {
    VIOLA_NO_LIEN,
    /* The engine drops the lien before anything can write the child without this node. */
    VIOLA_WATCHED,
    /* The child is refused to any config without this node, until `violactl accept CHILD`. */
    VIOLA_BOUND,
};

/* Sets the node's lien on a child. The lien belongs to the node's store, or, without a store, to
 * this type of layer on these children. `reason` follows the child's name in a refusal, and is at
 * most 200 bytes. A node that an `apply` has just opened gets -EAGAIN if it binds its first child
 * before that change is committed. */
VIOLA_API int viola_set_lien(struct viola_node *node, struct viola_child *child,
                             enum viola_lien lien, const char *reason);

/* This node's lien on the child, or an error. */
VIOLA_API int viola_get_lien(struct viola_node *node, struct viola_child *child);

/* For a transparent layer with two children: declares them twins, which hold the same data. Both
 * are then VIOLA_WATCHED. A config may put either twin in the node's place, even with clients
 * connected. That binds the other twin with `reason`, and other liens follow the data. To end this,
 * call viola_set_lien() on the second child, and then on the first. */
VIOLA_API int viola_set_twins(struct viola_node *node, const char *reason);

/* Whether the child has been put in a twin's place, which changes viola_child_identity(). */
VIOLA_API bool viola_has_taken_over(const struct viola_child *child);

/* What has happened to data since viola_watch(), other than through the node that asks. */
enum viola_change {
    VIOLA_UNCHANGED,
    /* Nothing proves that the data is unchanged. This is the result for a device or a server after
     * every stop, and for an image that was written before a crash, unless a layer with a label
     * lies between. */
    VIOLA_MAYBE_CHANGED,
    /* As VIOLA_MAYBE_CHANGED, on a device without a WWN that has been attached again. */
    VIOLA_MAYBE_REPLACED,
    VIOLA_REPLACED,    /* it lies on other disks or volumes, which may be copies */
    VIOLA_ROLLED_BACK, /* a volume has been rolled back, or made anew under the same name */
    VIOLA_CHANGED,     /* an image has been written, or a store is an older copy of itself */
};

/* For `open`: what has happened at any depth beneath the child with this index. If a config has
 * served the child without this node, only viola_get_lien() shows that. May wait. */
VIOLA_API enum viola_change viola_check_child(struct viola_node *node, size_t index);

/* For `open`: what has happened to the node's own store. May wait. */
VIOLA_API enum viola_change viola_check_store(struct viola_node *node);

/* Makes the present state the baseline for viola_check_child() and viola_check_store(), until the
 * node closes. Call this once their findings have been durably dealt with. May wait. */
VIOLA_API void viola_watch(struct viola_node *node);

/* Hashes a few blocks at fixed places in the child's first `size` bytes. A block of zeroes gives
 * zero. The places and the hash never change, so a layer may store the samples. May wait. */
#define VIOLA_SAMPLES 8
VIOLA_API int viola_sample_child(struct viola_child *child, uint64_t size,
                                 uint64_t samples[VIOLA_SAMPLES]);

#define VIOLA_MAX_NOTE 2048

/* A note is a small record that has the same owner as the node's liens. Saving replaces it
 * atomically, and a size of zero deletes it. An absent note loads as zeroes, with -ENOENT. The
 * error is VIOLA_OVERRULED instead if a person has since released a child that the node had
 * bound. */
#define VIOLA_OVERRULED (-ECANCELED)
VIOLA_API int viola_save_note(struct viola_node *node, const void *data, size_t size);
VIOLA_API int viola_load_note(struct viola_node *node, void *data, size_t size);

#endif
