/*
 * publication.c: puts a config into etcd, and waits for the other hosts to apply it.
 *
 * The value lists the hashes of the earlier configs. So a host whose file is merely old does not
 * take the cluster back to that file when it reloads.
 */

#include "base/text.h"
#include "cluster/internal.h"

#define REMEMBERED_CONFIGS 256
/* etcd takes requests of 1.5 MiB. */
#define LARGEST_CONFIG MIB
#define FOLLOWER_TIMEOUT (15 * VIOLA_SECOND)

static bool was_published_before(const json_t *current, uint64_t hash)
{
    json_for_each (earlier, json_object_get(current, "earlier"))
        if ((uint64_t)json_integer_value(earlier) == hash)
            return true;
    return false;
}

static json_t *describe(const struct document *document, const json_t *current, bool is_forced)
{
    json_t *earlier = json_array();

    json_array_extend(earlier, json_object_get(current, "earlier"));
    json_array_append(earlier, json_object_get(current, "hash"));
    if (json_array_size(earlier) > REMEMBERED_CONFIGS)
        json_array_remove(earlier, 0);
    return json_pack("{s:o, s:o, s:o, s:s, s:b}", "sources", document_save_part(document, false),
                     "hash", json_bits(document_shared_hash(document)), "earlier", earlier, "host",
                     cluster.settings.host, "force", is_forced);
}

static int fetch(struct publication *publication, struct error *error)
{
    json_auto_t *item = NULL;

    /* A daemon that has just started is still joining. */
    for (uint64_t deadline = viola_now() + VIOLA_SECOND * 3;
         !cluster.joined && wait_until(&cluster.changed, deadline);)
        continue;

    int err = cluster.joined ? etcd_get(config_key(), &item, error)
                             : FAIL(error, ENOTCONN, "this host is not in its cluster: %s",
                                    cluster.problem.text);
    publication->current = json_incref(json_object_get(item, "value"));
    publication->revision = json_member_bits(item, "modified");
    return err;
}

int publication_prepare(struct publication *publication, const struct document *document,
                        bool is_forced, struct error *error)
{
    const struct document *running = &cluster.graph->checked->config.document;
    uint64_t hash = document_shared_hash(document);

    *publication = (struct publication){0};
    int err = fetch(publication, error);
    /* The host's own sections can change without etcd. */
    if (err && (!hash || hash == document_shared_hash(running))) {
        *publication = (struct publication){describe(running, NULL, false), NULL, cluster.applied};
        return 0;
    }
    if (err || !hash || hash == json_member_bits(publication->current, "hash"))
        return err;

    const char *author = json_member_text(publication->current, "host");
    if (!is_forced && !is_this_host(author) && was_published_before(publication->current, hash)) {
        graph_print(cluster.graph,
                    "host '%s' has published a later config than this file's, and that stays; "
                    "'violactl config' prints it, and --force goes back to this one",
                    author ? author : "");
        return 0;
    }
    publication->next = describe(document, publication->current, is_forced);
    if (json_dumpb(publication->next, NULL, 0, JSON_COMPACT) > LARGEST_CONFIG)
        return FAIL(error, E2BIG, "the config is over a cluster's limit of 1 MiB");
    return 0;
}

static int replace(json_t *value, uint64_t *revision, struct error *error)
{
    struct transaction transaction = lease_transaction();

    txn_expect_modified(&transaction, config_key(), *revision);
    txn_put(&transaction, config_key(), json_incref(value), 0);
    return txn_run(&transaction, revision, error);
}

int publication_commit(struct publication *publication, struct error *error)
{
    return publication->next ? replace(publication->next, &publication->revision, error) : 0;
}

/* Returns -EINPROGRESS while a host has neither applied nor refused that revision. */
static int poll_hosts(uint64_t revision, struct error *error)
{
    int err = 0;

    json_for_each_member (key, item, cluster.state) {
        const char *host = text_after(key, MEMBERS);
        const json_t *member = json_object_get(item, "value");

        if (host && json_member_bits(member, "refused") == revision)
            return FAIL(error, EBUSY, "host '%s' refuses it: %s", host,
                        json_member_text(member, "refusal"));
        if (host && json_member_bits(member, "config") < revision)
            err = FAIL(error, EINPROGRESS, "host '%s' has not applied it yet", host);
    }
    return err;
}

static int await_hosts(uint64_t revision, struct error *error)
{
    uint64_t deadline = viola_now() + FOLLOWER_TIMEOUT;
    int err;

    while ((err = poll_hosts(revision, error)) == -EINPROGRESS && !cluster.is_stopping &&
           wait_until(&cluster.changed, deadline))
        continue;
    return err;
}

int publication_await(const struct publication *publication, struct error *error)
{
    uint64_t revision = publication->revision;
    int err = publication->next ? await_hosts(revision, error) : 0;
    struct error second;

    if (!err)
        return 0;
    if (err == -EINPROGRESS || !publication->current)
        return FAIL(error, EBUSY, "the config is published, but %s", error->text);
    if (replace(publication->current, &revision, &second) < 0 || await_hosts(revision, &second) < 0)
        return FAIL(error, EBUSY, "%s; and going back to the config before: %s", error->text,
                    second.text);
    return FAIL(error, EBUSY, "%s; the cluster is back on the config before", error->text);
}

void publication_free(struct publication *publication)
{
    json_decref(publication->current);
    json_decref(publication->next);
    *publication = (struct publication){0};
}
