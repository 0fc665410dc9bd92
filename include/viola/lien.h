/*
 * viola/lien.h: what this host remembers of a node, in `state-dir`.
 *
 * It is for a layer on a child that has no label. It does not travel with the disks, so finding
 * nothing must be safe. Everything here that returns an int may wait, and is durable on return.
 */
#ifndef VIOLA_LIEN_H
#define VIOLA_LIEN_H

#include <viola/request.h>

/* A node's hold on a child, which lasts whatever the config says later. */
enum viola_lien {
    VIOLA_NO_LIEN,
    /* The engine drops it before anything can write the child without this node. */
    VIOLA_WATCHED,
    /* The child is refused to any config without this node, until `violactl accept CHILD`. */
    VIOLA_BOUND,
};

/* A lien is the store's, or without one, that of this type of layer on these children. `reason`
 * follows the child's name in a refusal, and is at most 200 bytes. A node that an `apply` has
 * opened cannot bind its first child until that change stands, and gets -EAGAIN. */
VIOLA_API int viola_set_lien(struct viola_node *node, struct viola_child *child,
                             enum viola_lien lien, const char *reason);

/* This node's lien on the child, or an error. */
VIOLA_API int viola_get_lien(struct viola_node *node, struct viola_child *child);

/* For a transparent layer with two children, while they hold the same data. Both are then watched.
 * A config may put either in the node's place, even under clients, and that binds the other with
 * `reason`. Other liens follow the data. viola_set_lien() on the second child ends this; call it on
 * the first as well. */
VIOLA_API int viola_set_twins(struct viola_node *node, const char *reason);

/* Whether the child has been put in a twin's place, which changes viola_child_identity(). */
VIOLA_API bool viola_has_taken_over(const struct viola_child *child);

/* What has happened to data since viola_watch(), other than through the node that asks. */
enum viola_change {
    VIOLA_UNCHANGED,
    /* Nothing proves it unchanged. That is so for a device or a server after every stop, and for an
     * image that was written before a crash, unless a layer with a label lies between. */
    VIOLA_MAYBE_CHANGED,
    /* The same, and it lies on a device without a WWN that has been attached anew. */
    VIOLA_MAYBE_REPLACED,
    VIOLA_REPLACED,    /* it lies on other disks or volumes, which may be copies */
    VIOLA_ROLLED_BACK, /* a volume has been rolled back, or made anew under the same name */
    VIOLA_CHANGED,     /* an image has been written, or a store is an older copy of itself */
};

/* For `open`: what has happened at any depth beneath the child with this index, and to the node's
 * own store. A config that serves the child without the node shows only in viola_get_lien(). Both
 * may wait. */
VIOLA_API enum viola_change viola_check_child(struct viola_node *node, size_t index);
VIOLA_API enum viola_change viola_check_store(struct viola_node *node);

/* Makes the present state the one that those compare with, until the node closes. Call it once what
 * they have found is durably dealt with. May wait. */
VIOLA_API void viola_watch(struct viola_node *node);

/* Hashes a few blocks at fixed places in the child's first `size` bytes. A block of zeroes gives
 * zero. The places and the hash never change, so a layer may store the samples. May wait. */
#define VIOLA_SAMPLES 8
VIOLA_API int viola_sample_child(struct viola_child *child, uint64_t size,
                                 uint64_t samples[VIOLA_SAMPLES]);

#define VIOLA_MAX_NOTE 2048

/* One note for each holder of liens. It is replaced whole or not at all. A size of zero deletes it.
 * One that is absent reads as zeroes, with -ENOENT; or with this, if a person has since released a
 * child that the node had bound. */
#define VIOLA_OVERRULED (-ECANCELED)
VIOLA_API int viola_save_note(struct viola_node *node, const void *data, size_t size);
VIOLA_API int viola_load_note(struct viola_node *node, void *data, size_t size);

#endif
