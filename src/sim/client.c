/* client.c: the requests and verbs of simulated clients, each checked against the model. */
#include "sim/client.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "graph/io/export.h"
#include "graph/io/request.h"
#include "graph/plugin/job.h"
#include "runtime/extents.h"
#include "sim/impact.h"
#include "sim/life.h"
#include "sim/versions.h"

#define MOST_CLIENTS 8
#define MOST_EXTENTS 16

/* The range of the last request, for another client to aim at. */
static struct range last_range;

/* `range` is NULL for a flush. */
static bool is_allowed(const struct volume *volume, const struct viola_request *request,
                       const struct range *range, uint64_t began_at, int err)
{
    struct impact impact = impact_on_export(volume->export_name);
    bool flushes = request->op == VIOLA_FLUSH || (request->flags & VIOLA_FUA);
    bool takes_space = request->op == VIOLA_WRITE || request->op == VIOLA_ZERO;
    bool changes = flushes || op_changes_data(request->op);

    if (impact_allows_failure(&impact, began_at) || (flushes && impact.has_lost_cache))
        return true;
    if (err == -ENOSPC)
        return takes_space ? impact.may_be_full : changes && impact.may_starve;
    return range && impact.may_tear_blocks && range_may_be_torn(range, impact.shifts_blocks);
}

/* Waits until the volume's next request can be sent at once. As in the daemon, a wildcard makes no
 * export in the middle of a change. */
static void connect_to(struct volume *volume)
{
    const char *name = volume->export_name;

    volume->users++;
    while (!graph_can_admit(&graph, name) && !graph_find_export(&graph, name))
        viola_sleep(VIOLA_MILLISECOND);
    volume->users--;

    const struct export *export =
        volume->standing == PRESENT ? graph_offer_export(&graph, name) : NULL;
    if (!export || export->serial == volume->connection)
        return;
    /* Unflushed writes may go only if the faults allow that, and the clients are disconnected. */
    if (impact_on_export(name).may_lose_writes)
        model_lose_unflushed(volume);
    volume->connection = export->serial;
}

/* With a `mark`, it asks what has changed since. A verb may end the export meanwhile. */
static int submit(const struct volume *volume, const struct viola_request *request,
                  const struct range *range, const struct volume *mark)
{
    uint64_t upheavals = volume->upheavals + (mark ? mark->upheavals : 0), began_at = world->clock;
    struct export *export = graph_offer_export(&graph, volume->export_name);
    int err = VIOLA_GONE;

    if (export) {
        export->clients++;
        err = mark ? export_describe_changes(export, request, mark->mark)
                   : export_submit(export, request);
        export_remove_client(export);
    }
    world->requests++;
    world->errors_allowed += err != 0;
    if (err && !volume->next_size &&
        upheavals == volume->upheavals + (mark ? mark->upheavals : 0) &&
        !is_allowed(volume, request, range, began_at, err))
        life_fail("export '%s' failed a %s of %" PRIu64 " bytes at %" PRIu64
                  ", which no fault explains: %s",
                  volume->export_name, op_name(request->op), request->length, request->offset,
                  strerror(-err));
    return err;
}

static int submit_range(const struct range *range, enum viola_op op, uint32_t flags, void *data)
{
    struct viola_request request = {op, flags, range_offset(range), range->count * SECTOR_BYTES,
                                    data};

    return submit(range->volume, &request, range, NULL);
}

static void read_range(const struct range *range, void *buffer)
{
    if (submit_range(range, VIOLA_READ, 0, buffer) == 0)
        model_check_read(range, buffer);
}

/* What block status calls zero must be what a read may give. */
static void describe_range(const struct range *range, void *buffer)
{
    struct extent first = {0};
    struct extents extents = {&first, .capacity = 1, .limit = range->count * SECTOR_BYTES};
    struct range zeroes = *range;

    if (submit_range(range, VIOLA_EXTENTS, 0, &extents) < 0 || !(first.flags & VIOLA_EXTENT_ZERO))
        return;
    zeroes.count = first.length / SECTOR_BYTES;
    model_check_read(&zeroes, memset(buffer, 0, first.length));
}

static bool is_inside(const struct range *range)
{
    const struct volume *volume = range->volume;
    uint64_t end = range_offset(range) + range->count * SECTOR_BYTES;

    return volume->standing == PRESENT && end <= volume->size &&
           (!volume->next_size || end <= volume->next_size);
}

static struct volume *random_mark_of(const struct volume *source)
{
    struct volume *chosen = NULL;
    uint64_t seen = 0;

    for_each_volume (volume)
        if (volume->standing == PRESENT && volume->is_frozen &&
            volume->lineage == source->lineage &&
            strcmp(volume->source_name, source->export_name) == 0 && one_in(++seen))
            chosen = volume;
    return chosen;
}

static bool is_connected(const struct volume *volume, uint64_t connection)
{
    const struct export *export = graph_find_export(&graph, volume->export_name);

    return export && export->serial == connection;
}

/* What is not reported as changed since a mark must read as it did then. */
static void check_changes(const struct range *range, struct volume *mark, char *buffer)
{
    struct extent items[MOST_EXTENTS];
    struct extents extents = {items, .capacity = MOST_EXTENTS,
                              .limit = range->count * SECTOR_BYTES};
    struct viola_request request = {VIOLA_EXTENTS, 0, range_offset(range), extents.limit, &extents};
    struct range part = range_in(mark, range);

    if (!is_inside(&part))
        return;
    uint64_t connection = range->volume->connection;
    mark->users++;
    if (submit(range->volume, &request, range, mark) < 0 || !is_inside(range) ||
        !is_connected(range->volume, connection) || submit_range(range, VIOLA_READ, 0, buffer) < 0)
        extents.count = 0;
    mark->users--;
    mark->is_checked_for_changes = true;
    for (const struct extent *extent = items; extent < items + extents.count; extent++) {
        part.count = extent->length / SECTOR_BYTES;
        if (!(extent->flags & VIOLA_EXTENT_CHANGED))
            model_check_read(&part, buffer);
        part.skip += part.count;
        buffer += extent->length;
    }
    mark->is_checked_for_changes = false;
}

static bool has_atomic_writes(const struct volume *volume)
{
    const struct export *export = graph_find_export(&graph, volume->export_name);
    const struct viola_node *node = export ? export->edge.node : NULL;

    return node &&
           ((node->volume.target ? node->volume.target : node)->layer->flags & VIOLA_ATOMIC_WRITES);
}

static void change_range(struct range *range, enum viola_op op, void *buffer)
{
    uint32_t flags =
        (one_in(16) ? VIOLA_FUA : 0) | (op == VIOLA_ZERO && one_in(4) ? VIOLA_NO_HOLE : 0);

    range->volume->has_atomic_writes = has_atomic_writes(range->volume);
    model_begin_change(range, op, buffer);
    int err = submit_range(range, op, flags, op == VIOLA_WRITE ? buffer : NULL);
    model_end_change(range, err, flags & VIOLA_FUA);
}

static void flush(struct volume *volume)
{
    connect_to(volume);
    if (volume->standing != PRESENT)
        return;

    uint64_t began_at = model->tick;
    volume->users++;
    if (submit(volume, &(struct viola_request){.op = VIOLA_FLUSH}, NULL, NULL) == 0)
        model_end_flush(volume, began_at);
    volume->users--;
}

/* Picks a volume, or NULL if there is none. Writable volumes get most of the requests. */
static struct volume *random_volume(void)
{
    struct volume *chosen = NULL;
    uint64_t weights = 0;

    for_each_volume (volume) {
        uint64_t weight = volume->is_frozen ? 1 : 6;

        if (volume->standing == PRESENT && !volume->is_mark &&
            random_below(weights += weight) < weight)
            chosen = volume;
    }
    return chosen;
}

static struct range random_range(struct volume *volume)
{
    struct stretch *stretch = &volume->stretches[random_below(
        one_in(2) ? volume->stretch_count : min_u64(volume->stretch_count, 4))];
    uint64_t grain = one_in(3) ? 1 : 8,
             count = min_u64(align_up(random_scale(stretch->count), grain), stretch->count);
    uint64_t first = align_down(stretch->first + random_below(stretch->count - count + 1), grain);

    return (struct range){volume, stretch, subtract_or_zero(first, stretch->first), count};
}

static void run_verb(struct viola_node *node, const struct viola_verb *verb)
{
    char texts[8][32];
    const char *words[COUNT_OF(texts)];
    size_t count = 0;
    json_t *result = json_object();
    struct error ignored;

    for (const struct viola_param *param = verb->arguments;
         param->member && (param->flags & VIOLA_REQUIRED) && count < COUNT_OF(texts);
         param++, count++) {
        snprintf(texts[count], sizeof(texts[count]), "%08" PRIu64,
                 random_below(param->type == VIOLA_TYPE_SIZE ? node->size + 1 : 100));
        words[count] = texts[count];
    }
    node_run_verb(node, &(struct verb_call){verb->name, words, count, "/", .result = result},
                  &ignored);
    json_decref(result);
    world->verbs++;
}

static void run_some_verb(void)
{
    struct viola_node *chosen = NULL;
    const struct viola_verb *chosen_verb = NULL;
    uint64_t seen = 0;

    list_for_each (struct viola_node, node, &graph.nodes) {
        for (const struct viola_verb *verb = node->layer->verbs; verb->name; verb++) {
            if ((verb->flags & VIOLA_HARMLESS) && one_in(++seen)) {
                chosen = node;
                chosen_verb = verb;
            }
        }
    }
    if (chosen)
        run_verb(chosen, chosen_verb);
}

static void use_range(struct range range, enum viola_op op, struct volume *mark, void *buffer)
{
    enum access access = mark ? ACCESS_ALONE : op_changes_data(op) ? ACCESS_CHANGE : ACCESS_READ;
    bool overlaps = range_is_busy(&range);

    if (!is_inside(&range) || !range_take(&range, access))
        return;
    world->overlaps += overlaps;
    range.began_at = model->tick;
    range.volume->users++;
    last_range = range;
    if (mark)
        check_changes(&range, mark, buffer);
    else if (op_changes_data(op))
        change_range(&range, op, buffer);
    else
        (op == VIOLA_READ ? read_range : describe_range)(&range, buffer);
    last_range.volume = NULL;
    range.volume->users--;
    range_release(&range, access);
}

static void use_volume(struct volume *volume, enum viola_op op, void *buffer)
{
    connect_to(volume);

    bool aims = last_range.volume == volume && one_in(8);
    struct range range = aims ? last_range : random_range(volume);
    op = volume->is_frozen && op_changes_data(op) ? VIOLA_READ : op;
    /* Only a read that nothing overlaps fixes a sector's contents, so most requests avoid each
     * other. */
    if (aims || !range_is_busy(&range) || one_in(2))
        use_range(range, op, !op_changes_data(op) && one_in(2) ? random_mark_of(volume) : NULL,
                  buffer);
}

static void make_request(uint64_t flush_odds, void *buffer)
{
    static const enum viola_op mix[] = {VIOLA_WRITE, VIOLA_WRITE, VIOLA_WRITE, VIOLA_WRITE,
                                        VIOLA_WRITE, VIOLA_WRITE, VIOLA_READ,  VIOLA_READ,
                                        VIOLA_READ,  VIOLA_ZERO,  VIOLA_TRIM,  VIOLA_EXTENTS};
    enum viola_op op = mix[random_below(COUNT_OF(mix))];
    struct volume *volume = random_volume();

    if (!volume || one_in(25)) {
        versions_run_verb();
    } else if (one_in(flush_odds)) {
        flush(volume);
    } else if (one_in(200)) {
        run_some_verb();
    } else if (one_in(100)) {
        viola_sleep(random_scale(3 * VIOLA_SECOND));
    } else {
        use_volume(volume, op, buffer);
    }
}

static void *request_buffer(void)
{
    void *buffer = aligned_alloc(PAGE_BYTES, LONGEST_STRETCH * SECTOR_BYTES);

    if (!buffer)
        log_fatal("out of memory");
    return buffer;
}

static int run_client(void *context, size_t index)
{
    uint64_t flush_odds = 4 * random_scale(64);
    void *buffer = request_buffer();

    while (world->fate.requests) {
        world->fate.requests--;
        make_request(flush_odds, buffer);
    }
    free(buffer);
    return 0;
}

static void verify_stretch(struct volume *volume, struct stretch *stretch, void *buffer)
{
    struct volume *mark = random_mark_of(volume);
    struct range whole = {volume, stretch, 0, stretch->count};
    struct impact impact = impact_on_export(volume->export_name);
    bool may_fail = impact_allows_failure(&impact, world->clock) || !is_inside(&whole) ||
                    (impact.may_tear_blocks && range_may_be_torn(&whole, true));
    uint64_t step = may_fail ? 8 : whole.count;

    for (uint64_t skip = 0; skip < whole.count; skip += step) {
        struct range part = {volume, stretch, skip, min_u64(step, whole.count - skip)};

        connect_to(volume);
        use_range(part, VIOLA_READ, NULL, buffer);
        if (!mark)
            continue;
        connect_to(volume);
        use_range(part, VIOLA_READ, mark, buffer);
    }
}

void clients_verify(void)
{
    void *buffer = request_buffer();

    versions_reconcile();
    for_each_volume (volume)
        for (size_t i = 0;
             volume->standing == PRESENT && !volume->is_mark && i < volume->stretch_count; i++)
            verify_stretch(volume, &volume->stretches[i], buffer);
    free(buffer);
}

static void offer_volumes(void)
{
    list_for_each (struct export, export, &graph.exports) {
        if (!export->config->is_wildcard || export->is_from_wildcard)
            continue;
        list_for_each (struct viola_node, volume, &export->edge.node->volume.list) {
            char name[NAME_BYTES];

            snprintf(name, sizeof(name), "%s%s", export->name, strchr(volume->name, '/'));
            graph_offer_export(&graph, name);
        }
    }
}

/* Exports of one node show the same data, so only the first of them is modelled. */
void clients_find_volumes(void)
{
    offer_volumes();
    list_for_each (struct export, export, &graph.exports) {
        bool is_wanted = (export->is_from_wildcard || !export->config->is_wildcard) &&
                         !export->edge.is_read_only && export->edge.size >= SECTOR_BYTES &&
                         model->volume_count < MOST_EXPORTS;

        for_each_volume (other)
            is_wanted &= strcmp(graph_find_export(&graph, other->export_name)->edge.node->name,
                                export->edge.node->name) != 0;
        if (!is_wanted)
            continue;

        struct volume *volume = model_new_volume();
        snprintf(volume->export_name, NAME_BYTES, "%s", export->name);
        volume->standing = PRESENT;
        volume->is_from_config = true;
        model_lay_out(volume, export->edge.size);
        versions_adopt(volume, export);
    }
    /* Add an absent volume, so that the seed counts as begun. */
    if (!model->volume_count && !(versions_can_create() && model_new_volume()))
        life_fail("the config has no writable export to test");
}

bool clients_have_volumes(void)
{
    return model->volume_count;
}

void clients_run(void)
{
    versions_reconcile();
    viola_parallel(random_scale(MOST_CLIENTS), run_client, NULL);
}

static struct impact impact_on_volume(const struct volume *volume)
{
    return impact_on_export(volume->is_mark ? volume->source_name : volume->export_name);
}

void clients_note_clean_stop(void)
{
    for_each_volume (volume) {
        struct impact impact = impact_on_volume(volume);

        if (!impact.fails_until && !impact.may_lose_writes)
            model_end_flush(volume, model->tick);
    }
}

void clients_end_life(bool is_power_cut)
{
    for_each_volume (volume) {
        if (volume->standing == ABSENT)
            continue;

        struct impact impact = impact_on_volume(volume);
        if (impact.fails_until)
            model_fail_unfinished(volume);
        if (is_power_cut || impact.may_lose_writes)
            model_lose_unflushed(volume);
    }
    model_end_life();
}
