/* hold.c: finds a node's hold, keeps its record up to date, and removes hosts that stay away. */
#include "export/hold.h"

#include "base/text.h"
#include "graph/core/identity.h"
#include "graph/core/note.h"
#include "graph/core/ownership.h"

#define RECORD_TIMEOUT (3 * VIOLA_SECOND)
#define MOST_RECORDED 128 /* holders; a note has at most 64 KiB */
#define MOST_CACHED 4096  /* beyond this many holds, unused ones are forgotten */

struct list holds;
struct wait_queue holds_progress;

struct error writer_host_describe(const struct writer_host *host)
{
    return format_line("%s%s%s", host->identity, *host->identity ? " at " : "",
                       host->is_local ? "the server's host" : ip_format(&host->address).text);
}

struct holder *hold_add(struct hold *hold, struct writer_host host, const char *section)
{
    struct holder *holder = must_calloc(1, sizeof(*holder));

    *holder = (struct holder){.host = host, .section = section, .deadline = FOREVER};
    list_append(&hold->holders, &holder->link);
    return holder;
}

void hold_remove(struct hold *hold, struct holder *holder)
{
    if (holder->has_written)
        hold_save(hold);
    list_remove(&hold->holders, &holder->link);
    free(holder);
}

static json_t *describe_holders(const struct hold *hold)
{
    json_t *items = json_array();

    list_for_each_reverse (struct holder, holder, &hold->holders) {
        const struct writer_host *writer = &holder->host;

        if (holder->has_written && json_array_size(items) < MOST_RECORDED)
            json_array_insert_new(
                items, 0,
                json_pack("{s:o, s:s, s:b, s:o, s:s}", "identity", json_bytes(writer->identity),
                          "address", writer->address.family ? ip_format(&writer->address).text : "",
                          "local", writer->is_local, "token", json_bits(writer->token), "export",
                          holder->section));
    }
    return items;
}

static bool adopt_holder(struct hold *hold, const json_t *item)
{
    const char *address = json_member_text(item, "address");
    const char *section = json_member_text(item, "export");
    struct writer_host writer = {json_member_interned(item, "identity"),
                                 .is_local = json_member_is_true(item, "local"),
                                 .token = json_member_bits(item, "token")};

    if (!writer.identity || !section || !address ||
        !(ip_parse(address, &writer.address) || writer.is_local))
        return false;

    struct holder *holder = hold_add(hold, writer, text_intern(section));
    holder->has_written = holder->may_return = true;
    holder->is_inherited = cluster_hooks;
    /* No client could come back before the node was open. */
    holder->deadline = hold->opened_at + HOLD_GRACE;
    return true;
}

static void load(struct hold *hold)
{
    uint64_t key = hold->key;
    json_auto_t *note = note_read(note_name_of("writer", key).text);
    const json_t *items = json_object_get(note, "holders");
    bool is_intact = !note || json_is_array(items);

    hold->must_load = false;
    hold->recorded_key = note ? key : 0;
    /* A host that has taken the hold while the read hung is newer than the record. */
    if (!list_is_empty(&hold->holders))
        items = NULL;
    json_for_each (item, items)
        is_intact &= adopt_holder(hold, item);
    if (!is_intact) {
        log_warning("export %s: the record of its writer cannot be read (%s), so the next host "
                    "that writes holds it",
                    hold->export, json_is_string(note) ? json_string_value(note) : "it is damaged");
        hold->changes++;
    }
}

/* In a cluster, the record belongs to the node's owner. */
static bool owns_record(const struct hold *hold)
{
    const struct viola_node *base = cluster_hooks ? graph_find_node(hold->graph, hold->base) : NULL;

    return !cluster_hooks ||
           (base && base->life.epoch == hold->epoch && !ownership_has_ended(base));
}

static void save(struct hold *hold)
{
    json_auto_t *items = describe_holders(hold);
    uint64_t key = json_array_size(items) ? hold->key : 0;
    uint64_t changes = hold->changes;
    bool is_owner = owns_record(hold);
    struct error error;
    int err = 0;

    if (is_owner && key)
        err = note_write(note_name_of("writer", key).text, json_pack("{s:O}", "holders", items),
                         &error);
    if (is_owner && !err && hold->recorded_key && hold->recorded_key != key)
        err = note_write(note_name_of("writer", hold->recorded_key).text, NULL, &error);
    if (err)
        log_warning("export %s: a crash would forget which host writes it: %s", hold->export,
                    error.text);
    if (key || !err)
        hold->recorded_key = key;
    hold->saved_changes = changes;
    hold->busy_until = viola_now() + RECORD_TIMEOUT;
    wake_all(&holds_progress);
}

/* Returns the next deadline. */
static uint64_t expire_holders(struct hold *hold)
{
    uint64_t next = FOREVER;

    list_for_each (struct holder, holder, &hold->holders) {
        if (holder->deadline > viola_now()) {
            next = min_u64(next, holder->deadline);
            continue;
        }
        log_info("export %s: %s has not come back, and no longer holds it", hold->export,
                 writer_host_describe(&holder->host).text);
        hold_remove(hold, holder);
    }
    return next;
}

static void maintain(void *argument)
{
    struct hold *hold = argument;

    for (;;) {
        if (hold->must_load)
            load(hold);

        uint64_t deadline = expire_holders(hold);
        if (hold->saved_changes != hold->changes) {
            save(hold);
            continue;
        }
        hold->busy_until = 0;
        wake_all(&holds_progress);
        if (deadline == FOREVER)
            break;
        wait_until(&hold->changed, deadline);
    }
    hold->has_fiber = false;
}

static void wake_fiber(struct hold *hold)
{
    if (!hold->has_fiber)
        fiber_start_lean(maintain, hold);
    hold->has_fiber = true;
    wake_all(&hold->changed);
}

static void make_busy(struct hold *hold)
{
    if (!hold->busy_until)
        hold->busy_until = viola_now() + RECORD_TIMEOUT;
    wake_fiber(hold);
}

void hold_save(struct hold *hold)
{
    hold->changes++;
    make_busy(hold);
}

void hold_start_grace(struct hold *hold, struct holder *holder)
{
    holder->deadline = viola_now() + HOLD_GRACE;
    wake_fiber(hold);
}

static bool is_busy(const struct hold *hold)
{
    return hold->busy_until && viola_now() < hold->busy_until;
}

bool hold_has_saved(const struct hold *hold, uint64_t change)
{
    return hold->saved_changes >= change || !is_busy(hold);
}

void holds_wait(void)
{
    wait_until(&holds_progress, viola_now() + 50 * VIOLA_MILLISECOND);
}

static bool any_is_busy(void)
{
    list_for_each (struct hold, hold, &holds)
        if (is_busy(hold))
            return true;
    return false;
}

void holds_settle(void)
{
    for (uint64_t end = viola_now() + RECORD_TIMEOUT; any_is_busy() && viola_now() < end;)
        holds_wait();
}

/* A layer need not give its volumes identities, and then only their names tell them apart. */
static uint64_t key_of(const struct export *export)
{
    const struct viola_node *node = node_unlinked(export->edge.node);
    bool is_anonymous =
        node->volume.owner && node->id.own == hash_number(node->volume.owner->id.own, 0);

    return hash_text(node_persistent_id(node), is_anonymous ? node->name : "");
}

static void forget_holders(struct hold *hold)
{
    list_for_each (struct holder, holder, &hold->holders)
        free(holder);
    hold->holders = (struct list){0};
}

static void bind_to(struct hold *hold, const struct export *export, uint64_t key)
{
    const struct viola_node *base = export_base(export);

    /* Another host of the cluster has owned the node meanwhile, and its record is newer. */
    if (hold->epoch != base->life.epoch && !hold->users) {
        forget_holders(hold);
        hold->must_load = true;
    }
    if (hold->recorded_key && hold->key != key)
        hold_save(hold);
    hold->key = key;
    hold->graph = base->graph;
    text_assign(&hold->export, export->name);
    text_assign(&hold->node, export->edge.node->name);
    hold->base = base->name;
    hold->serial = export->serial;
    hold->epoch = base->life.epoch;
    hold->opened_at = base->life.opened_at;
    if (hold->must_load)
        make_busy(hold);
}

struct hold *hold_of(const struct export *export)
{
    uint64_t key = key_of(export);
    struct hold *found = NULL, *unused = NULL;
    size_t count = 0;

    list_for_each (struct hold, hold, &holds) {
        if (hold->key == key || hold->serial == export->serial) {
            found = hold;
            break;
        }
        if (!unused && !hold->users && !hold->has_fiber && list_is_empty(&hold->holders))
            unused = hold;
        count++;
    }
    if (!found && unused && count >= MOST_CACHED) {
        list_remove(&holds, &unused->link);
        text_assign(&unused->export, NULL);
        text_assign(&unused->node, NULL);
        free(unused);
    }
    if (!found) {
        found = must_calloc(1, sizeof(*found));
        found->must_load = true;
        list_append(&holds, &found->link);
    }
    bind_to(found, export, key);
    return found;
}

bool hold_is_known(const struct export *export)
{
    const struct hold *hold =
        export_is_serving(export) && !export->edge.is_read_only ? hold_of(export) : NULL;

    return !hold || !hold->must_load || !is_busy(hold);
}

void holds_follow(const struct graph *graph)
{
    list_for_each (struct hold, hold, &holds) {
        const struct export *export = list_is_empty(&hold->holders) && !hold->users
                                          ? NULL
                                          : graph_find_export(graph, hold->export);

        if (export && export->serial == hold->serial && export_is_serving(export))
            bind_to(hold, export, key_of(export));
    }
}
