/* state.c: a copy of who is in the cluster and who owns what, which a watch keeps current. */
#include <inttypes.h>

#include "base/text.h"
#include "cluster/internal.h"

#define RETRY_PAUSE (200 * VIOLA_MILLISECOND)

void cluster_wake(void)
{
    cluster.needs_review = true;
    wake_all(&cluster.changed);
}

static void take_change(json_t *item)
{
    if (json_object_get(item, "value"))
        json_object_set(cluster.state, json_member_text(item, "key"), item);
    else
        json_object_del(cluster.state, json_member_text(item, "key"));
    cluster_wake();
}

void state_keep_current(void *unused)
{
    while (!cluster.has_left) {
        json_t *items;
        uint64_t revision;
        struct error ignored;

        if (etcd_list(STATE, &items, &revision, &ignored) == 0) {
            json_decref(cluster.state);
            cluster.state = items;
            cluster.state_lists++;
            cluster_wake();
            etcd_watch(STATE, revision, take_change, &ignored);
        }
        for (uint64_t end = viola_now() + RETRY_PAUSE;
             !cluster.has_left && wait_until(&cluster.changed, end);)
            continue;
    }
}

struct key config_key(void)
{
    return etcd_key(STATE "config");
}

struct key member_key(const char *host)
{
    return etcd_key(MEMBERS "%s", host);
}

struct key owner_key(uint64_t sink_key)
{
    return etcd_key(OWNERS "%016" PRIx64, sink_key);
}

struct key handover_key(uint64_t sink_key)
{
    return etcd_key(STATE "wishes/%016" PRIx64, sink_key);
}

const json_t *state_item(struct key key)
{
    return json_object_get(cluster.state, key.text);
}

const json_t *state_value(struct key key)
{
    return json_object_get(state_item(key), "value");
}

const char *state_owner(uint64_t sink_key)
{
    return json_member_text(state_value(owner_key(sink_key)), "host");
}

const char *state_handover_target(uint64_t sink_key)
{
    const char *host = json_member_text(state_value(handover_key(sink_key)), "host");

    return host && state_item(member_key(host)) ? host : NULL;
}

json_t *state_report(const char *host, uint64_t sink_key)
{
    const json_t *reports = host ? json_object_get(state_value(member_key(host)), "owns") : NULL;

    return json_object_get(reports, etcd_key("%016" PRIx64, sink_key).text);
}

bool is_this_host(const char *host)
{
    return host && strcmp(host, cluster.settings.host) == 0;
}

bool state_has_other_hosts(void)
{
    json_for_each_member (key, item, cluster.state)
        if (text_after(key, MEMBERS) && !is_this_host(text_after(key, MEMBERS)))
            return true;
    return false;
}
