/* client.c: the requests and verbs of simulated clients, each checked against the model. */
#include "sim/client.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "graph/job.h"
#include "runtime/extents.h"
#include "sim/model.h"

#define MOST_CLIENTS 8

static void judge_error(const struct volume *volume, const struct viola_request *request, int err,
                        bool may_fail)
{
    static const char *const names[] = {"read",  "write",    "zero",        "trim",
                                        "flush", "prefetch", "block status"};

    if (is_excused() || may_fail || (err == -ENOSPC && op_changes_data(request->op)))
        world->errors_excused++;
    else
        life_fail("export '%s' failed a %s of %" PRIu64 " bytes at %" PRIu64
                  " with no fault present: %s",
                  volume->export_name, names[request->op], request->length, request->offset,
                  strerror(-err));
}

static int submit(const struct volume *volume, const struct viola_request *request,
                  const struct range *range)
{
    int err = export_submit(graph_find_export(&graph, volume->export_name), request);

    world->requests++;
    if (err)
        judge_error(volume, request, err, range && range_may_fail(range));
    return err;
}

static int submit_range(const struct range *range, enum viola_op op, uint32_t flags, void *data)
{
    struct viola_request request = {op, flags, range_offset(range), range->count * SECTOR_BYTES,
                                    data};

    return submit(range->volume, &request, range);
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

static void change_range(const struct range *range, enum viola_op op, void *buffer)
{
    uint32_t flags =
        (one_in(16) ? VIOLA_FUA : 0) | (op == VIOLA_ZERO && one_in(4) ? VIOLA_NO_HOLE : 0);

    model_begin_change(range, op, buffer);
    int err = submit_range(range, op, flags, op == VIOLA_WRITE ? buffer : NULL);
    model_end_change(range, err, flags & VIOLA_FUA);
}

static void flush(struct volume *volume)
{
    uint64_t began_at = model->tick;

    if (submit(volume, &(struct viola_request){.op = VIOLA_FLUSH}, NULL) == 0)
        model_end_flush(volume, began_at);
}

static struct range random_range(void)
{
    struct volume *volume = &model->volumes[random_below(model->volume_count)];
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

static void make_request(uint64_t flush_odds, void *buffer)
{
    static const enum viola_op mix[] = {VIOLA_WRITE, VIOLA_WRITE, VIOLA_WRITE, VIOLA_WRITE,
                                        VIOLA_WRITE, VIOLA_WRITE, VIOLA_READ,  VIOLA_READ,
                                        VIOLA_READ,  VIOLA_ZERO,  VIOLA_TRIM,  VIOLA_EXTENTS};
    enum viola_op op = mix[random_below(COUNT_OF(mix))];
    struct range range = random_range();

    if (one_in(flush_odds)) {
        flush(range.volume);
    } else if (one_in(200)) {
        run_some_verb();
    } else if (one_in(100)) {
        viola_sleep(random_scale(3 * VIOLA_SECOND));
    } else if (range_take(&range, op_changes_data(op))) {
        if (op_changes_data(op))
            change_range(&range, op, buffer);
        else
            (op == VIOLA_READ ? read_range : describe_range)(&range, buffer);
        range_release(&range);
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

void clients_verify(void)
{
    void *buffer = request_buffer();

    for (struct volume *volume = model->volumes; volume < model->volumes + model->volume_count;
         volume++) {
        for (size_t i = 0; i < volume->stretch_count; i++) {
            struct range whole = {volume, &volume->stretches[i], 0, volume->stretches[i].count};
            uint64_t step = is_excused() || range_may_fail(&whole) ? 8 : whole.count;

            for (uint64_t skip = 0; skip < whole.count; skip += step)
                read_range(
                    &(struct range){volume, whole.stretch, skip, min_u64(step, whole.count - skip)},
                    buffer);
        }
    }
    free(buffer);
}

/* Exports of one node show the same data, so only the first of them is modelled. */
void clients_find_volumes(void)
{
    list_for_each (struct export, export, &graph.exports) {
        bool is_wanted = !export->edge.is_read_only && export->edge.size >= SECTOR_BYTES &&
                         model->volume_count < MOST_VOLUMES;

        for (size_t i = 0; i < model->volume_count; i++)
            is_wanted &= graph_find_export(&graph, model->volumes[i].export_name)->edge.node !=
                         export->edge.node;
        if (is_wanted)
            model_add_volume(export->name, export->edge.size);
    }
    if (!model->volume_count)
        life_fail("the config has no writable export to test");
}

bool clients_have_volumes(void)
{
    return model->volume_count;
}

void clients_run(void)
{
    viola_parallel(random_scale(MOST_CLIENTS), run_client, NULL);
}

void clients_note_clean_stop(void)
{
    for (size_t i = 0; i < model->volume_count; i++)
        model_end_flush(&model->volumes[i], model->tick);
}
