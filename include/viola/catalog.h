/*
 * viola/catalog.h: the verbs `create`, `delete` and `resize`, for a layer that keeps volumes.
 *
 * The layer sets `.catalog`, and lists the verbs with the macros below. The engine checks names,
 * sizes and --force, and calls the layer with the volumes locked. A callback fails with a reason.
 */
#ifndef VIOLA_CATALOG_H
#define VIOLA_CATALOG_H

#include <viola/job.h>
#include <viola/volume.h>

/* `quota` and `reserve` stay zero unless the layer adds an argument for them to a verb. */
struct viola_volume_arguments {
    const char *volume;
    uint64_t size, quota;
    bool reserve;
};

/* A `name` lacks the node's name: it is "db", or "db@monday" for a snapshot. */
struct viola_catalog {
    uint32_t block_size; /* `resize` rounds a size up to this */
    bool has_snapshots;
    size_t listed; /* the offset, in the node's state, of the list that the key `volume` fills */
    /* Returns zero if nothing has this name. It must not wait. */
    uint64_t (*size_of)(struct viola_node *node, const char *name);
    int (*create)(struct viola_node *node, const char *name,
                  const struct viola_volume_arguments *arguments);
    int (*remove)(struct viola_node *node, const char *name, enum viola_withdrawal when);
    /* Stores a new size. The engine grows the published node, but to shrink it the layer must
     * withdraw it and publish it again. */
    int (*resize)(struct viola_node *node, const char *name, uint64_t size);
    /* If this is set, a line of the key `volume` may omit its size. viola_create_listed() then
     * gives the volume the size that this returns, and grows it whenever that rises. It must not
     * wait. */
    uint64_t (*full_size)(struct viola_node *node);
};

enum viola_name_rule {
    VIOLA_VOLUME_NAME = 1 << 0,   /* accept "tank/db" */
    VIOLA_SNAPSHOT_NAME = 1 << 1, /* accept "tank/db@monday" */
    VIOLA_EXISTING = 1 << 2,      /* the catalog must have the name */
    VIOLA_NEW = 1 << 3,           /* the catalog must not have the name */
};

/* Checks a verb's argument, and points `name` past its slash. Fails with a reason. */
VIOLA_API int viola_parse_volume(struct viola_node *node, const char *text, unsigned rules,
                                 const char **name);

/* The `run` functions of the verbs `create`, `delete` and `resize`. They may wait. */
VIOLA_API int viola_run_create(struct viola_node *node, struct viola_job *job, const void *given);
VIOLA_API int viola_run_delete(struct viola_node *node, struct viola_job *job, const void *given);
VIOLA_API int viola_run_resize(struct viola_node *node, struct viola_job *job, const void *given);

/* A verb that changes one volume. Its arguments are `volume`, and then those given last. */
#define VIOLA_VOLUME_VERB(name, help, run, more_flags, ...)                                        \
    {                                                                                              \
        name, help, run,                                                                           \
            VIOLA_PARAMS(VIOLA_TEXT(struct viola_volume_arguments, volume, "as in tank/db",        \
                                    .flags = VIOLA_REQUIRED | VIOLA_BORROWED),                     \
                         __VA_ARGS__),                                                             \
            sizeof(struct viola_volume_arguments),                                                 \
            .flags = VIOLA_WRITES | VIOLA_ON_VOLUME | VIOLA_CHANGES_VOLUMES | (more_flags)         \
    }
#define VIOLA_SIZE_ARGUMENT                                                                        \
    VIOLA_SIZE(struct viola_volume_arguments, size, "in bytes, rounded up to whole blocks",        \
               .flags = VIOLA_REQUIRED)

/* Takes the layer's further arguments, or {0}. */
#define VIOLA_CREATE_VERB(...)                                                                     \
    VIOLA_VOLUME_VERB("create", "makes a thin volume", viola_run_create, 0, VIOLA_SIZE_ARGUMENT,   \
                      __VA_ARGS__)
#define VIOLA_DELETE_VERB(help)                                                                    \
    VIOLA_VOLUME_VERB("delete", help, viola_run_delete, VIOLA_TAKES_FORCE, {0})
#define VIOLA_RESIZE_VERB                                                                          \
    VIOLA_VOLUME_VERB("resize", "grows a volume, or with --force shrinks it", viola_run_resize,    \
                      VIOLA_TAKES_FORCE, VIOLA_SIZE_ARGUMENT)

#endif
