/* catalog.c: the verbs that create, delete and resize a layer's volumes, and what they refuse. */
#include <inttypes.h>
#include <string.h>

#include "graph/core/graph.h"
#include "graph/core/store_hooks.h"
#include "graph/plugin/job.h"
#include "graph/volume/volume.h"

int viola_parse_volume(struct viola_node *node, const char *text, unsigned rules, const char **name)
{
    const struct viola_catalog *catalog = node->layer->catalog;

    *name = viola_volume_name(node, text);
    if (!*name)
        return viola_fail(node, EINVAL, "'%.80s' does not start with '%s/'", text, node->name);

    const char *at = catalog->has_snapshots ? strchr(*name, '@') : NULL;
    int err = viola_check_name(node, *name, at ? (size_t)(at - *name) : strlen(*name));
    if (err || (at && (err = viola_check_name(node, at + 1, strlen(at + 1)))))
        return err;
    if (at && !(rules & VIOLA_SNAPSHOT_NAME))
        return viola_fail(node, EINVAL, "'%s' is a snapshot's name, not a volume's", text);
    if (!at && !(rules & VIOLA_VOLUME_NAME))
        return viola_fail(node, EINVAL, "'%s' is not a snapshot's name, as '%s@monday' is", text,
                          text);
    if ((rules & VIOLA_EXISTING) && !catalog->size_of(node, *name))
        return viola_fail(node, ENOENT, "it has no %s '%s'", at ? "snapshot" : "volume", *name);
    if ((rules & VIOLA_NEW) && catalog->size_of(node, *name))
        return viola_fail(node, EEXIST, "the name '%s' is taken", *name);
    return 0;
}

int viola_run_create(struct viola_node *node, struct viola_job *job, const void *given)
{
    const struct viola_volume_arguments *arguments = given;
    const char *name;
    int err = viola_parse_volume(node, arguments->volume, VIOLA_VOLUME_NAME | VIOLA_NEW, &name);

    if (!err)
        err = viola_check_volume_size(node, arguments->size);
    return err ? err : node->layer->catalog->create(node, name, arguments);
}

int viola_run_delete(struct viola_node *node, struct viola_job *job, const void *given)
{
    const struct viola_catalog *catalog = node->layer->catalog;
    const struct viola_list *listed = (const void *)((char *)viola_state(node) + catalog->listed);
    const char *name;
    int err = viola_parse_volume(node, ((const struct viola_volume_arguments *)given)->volume,
                                 VIOLA_VOLUME_NAME | VIOLA_SNAPSHOT_NAME | VIOLA_EXISTING, &name);

    if (err || viola_job_is_forced(job))
        return err ? err : catalog->remove(node, name, VIOLA_BY_FORCE);
    err = viola_lists_volume(listed, name)
              ? viola_fail(node, EBUSY, "the config names volume '%s'", name)
              : catalog->remove(node, name, VIOLA_IF_UNNAMED);
    if (err != -EBUSY)
        return err;

    struct error reason;
    error_format(&reason, "%s", viola_reason(node));
    return viola_fail(node, EBUSY, "%s; --force deletes it anyway", reason.text);
}

int catalog_grow_volume(struct viola_node *node, const char *name, uint64_t size)
{
    struct viola_node *volume = node_find_volume(node, name);
    int err = volume ? viola_may_grow_volume(volume) : 0;

    if (err || (err = node->layer->catalog->resize(node, name, size)) || !volume)
        return err;
    /* A layer above records the new size at once, so the size must be durable first. */
    err = node->store ? store_hooks->sync(node) : 0;
    viola_grow_volume(volume, size);
    return err;
}

int viola_run_resize(struct viola_node *node, struct viola_job *job, const void *given)
{
    const struct viola_volume_arguments *arguments = given;
    const struct viola_catalog *catalog = node->layer->catalog;
    const char *name;
    int err =
        viola_parse_volume(node, arguments->volume, VIOLA_VOLUME_NAME | VIOLA_EXISTING, &name);

    if (err || (err = viola_check_volume_size(node, arguments->size)))
        return err;

    uint64_t size = viola_round_up(arguments->size, catalog->block_size);
    uint64_t old_size = catalog->size_of(node, name);
    if (size < old_size && !viola_job_is_forced(job))
        return viola_fail(
            node, EPERM, "shrinking '%s' from %" PRIu64 " bytes loses its end, so it needs --force",
            name, old_size);
    if (size <= old_size)
        return size < old_size ? catalog->resize(node, name, size) : 0;
    return catalog_grow_volume(node, name, size);
}
