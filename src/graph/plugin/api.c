/* api.c: what a layer may ask of its node. */
#include <assert.h>

#include "base/fs.h"
#include "base/text.h"
#include "base/units.h"
#include "graph/core/graph.h"
#include "graph/plugin/job.h"

void *viola_state(struct viola_node *node)
{
    return node->state;
}

bool viola_given(const struct viola_node *node, const char *key)
{
    const struct viola_param *param = params_find(node->layer->params, key);

    return param && node->spec->values[param - node->layer->params].is_given;
}

int viola_parse(struct viola_node *node, enum viola_param_type type, const char *text,
                uint64_t *value)
{
    struct value parsed = {0};
    int err = type > VIOLA_TYPE_BOOL ? FAIL(node_reason(node), EINVAL, "that type is not a number")
                                     : param_parse(&(struct viola_param){.type = type}, text, "/",
                                                   &parsed, node_reason(node));

    *value = parsed.number;
    return err;
}

size_t viola_split_words(const char *line, char *words)
{
    return text_split_words(line, words);
}

const char *viola_name(const struct viola_node *node)
{
    return node->name;
}

bool viola_is_read_only(const struct viola_node *node)
{
    return node->spec->is_read_only;
}

const char *viola_directory(const struct viola_node *node)
{
    return node->spec->config->section->directory;
}

size_t viola_child_count(const struct viola_node *node)
{
    return node->spec->config->on_count;
}

struct viola_child *viola_child(struct viola_node *node, size_t index)
{
    if (!node->children || index >= node->child_count)
        log_fatal("%s: its layer asked for child %zu, which is not there", node->name, index);
    return &node->children[index];
}

const char *viola_child_name(const struct viola_child *child)
{
    return child->node ? child->node->name : "";
}

uint64_t viola_size(const struct viola_child *child)
{
    /* The parent's jobs go on while an `apply` has closed or swapped what lies beneath. */
    if (!child->window.start && child->is_held && child->is_serving && edge_is_relied_on(child))
        return child->size;
    return child->window.start                        ? child->window.size
           : child->node && node_is_open(child->node) ? child->node->size
                                                      : 0;
}

uint32_t viola_sector_size(const struct viola_child *child)
{
    return child->node ? child->node->sector_size : 512;
}

bool viola_is_rotational(const struct viola_child *child)
{
    return child->node && child->node->is_rotational;
}

uint64_t viola_stripe_size(const struct viola_child *child)
{
    return child->node ? child->node->stripe_size : 0;
}

void viola_set_stripe_size(struct viola_node *node, uint64_t size)
{
    node->stripe_size = size;
}

void viola_set_transparent(struct viola_node *node)
{
    node->declared.is_transparent = true;
}

void viola_set_write_back(struct viola_node *node)
{
    node->declared.writes_back = true;
}

bool viola_is_initializing(const struct viola_node *node)
{
    return node->graph && node->graph->is_initializing;
}

bool viola_is_accepted(const struct viola_node *node)
{
    return node->accept.is_given;
}

void viola_set_identity(struct viola_node *node, uint64_t identity)
{
    node->id.own = identity;
}

void viola_set_variant(struct viola_node *node, uint64_t variant)
{
    node->id.variant = variant;
}

void viola_reopen(struct viola_node *node)
{
    node->graph->has_volume_changes = true;
    node_schedule_reopen(node, REOPEN_REQUESTED);
}

void viola_request_update(struct viola_node *node)
{
    node->health.needs_update = node->graph->has_volume_changes = true;
    graph_ask_for_retry(node->graph);
}

const char *viola_resource(const char *name)
{
    return text_intern_and_free(program_resource(name));
}

const char *viola_reason(const struct viola_node *node)
{
    return node_reason(node)->text;
}

void viola_set_size(struct viola_node *node, uint64_t size)
{
    node->declared.size = size;
    node->declared.has_own_size = true;
}

void viola_set_limits(struct viola_node *node, uint32_t alignment, uint32_t max_transfer)
{
    if (node_is_open(node))
        return;
    node->alignment = alignment;
    node->max_transfer = max_transfer;
}

void viola_set_medium(struct viola_node *node, uint32_t sector_size, bool is_rotational)
{
    if (node_is_open(node))
        return;
    node->sector_size = sector_size;
    node->is_rotational = is_rotational;
}

static bool may_overlap(const struct viola_node *a, const struct viola_node *b)
{
    const struct node_spec *reader = a->spec->is_read_only ? a->spec : b->spec;

    if (a->spec->is_read_only == b->spec->is_read_only)
        return a->spec->is_read_only;
    return (reader->config->allow_stale || reader->config->children[0]->allow_stale) &&
           !spec_refusing_stale(reader);
}

int viola_claim(struct viola_node *node, uint64_t offset, uint64_t length)
{
    struct span claim = span_of(offset, length);

    list_for_each (struct viola_node, other, node->graph ? &node->graph->nodes : &(struct list){0})
        if (other != node && spans_overlap(claim, other->claim) &&
            other->children[0].node == node->children[0].node && !may_overlap(node, other))
            return viola_fail(node, EBUSY, "its range of '%s' overlaps that of '%s'",
                              node->children[0].node->name, other->name);
    node->claim = claim;
    return 0;
}

int viola_fail(struct viola_node *node, int error, const char *format, ...)
{
    ERROR_FROM_ARGUMENTS(node_reason(node), format);
    return error ? -abs(error) : -EIO;
}

void viola_log(struct viola_node *node, const char *format, ...)
{
    struct error message;

    ERROR_FROM_ARGUMENTS(&message, format);
    if (node_is_open(node) && !node->graph->print &&
        !log_limit_allows(&node->io.error_log, viola_now()))
        return;
    if (node->graph && node->graph->print)
        graph_print(node->graph, "%s: %s", node->name, message.text);
    else
        log_about(LEVEL_INFO, node->name, "%s", message.text);
}

static_assert(sizeof(struct range_hold) <= sizeof(struct viola_lock), "viola_lock is too small");

void viola_lock(struct viola_node *node, struct viola_lock *lock, uint64_t offset, uint64_t length,
                enum viola_lock_mode mode)
{
    range_lock(&node->io.layer_locks, (struct range_hold *)lock, span_of(offset, length),
               mode == VIOLA_EXCLUSIVE);
}

void viola_unlock(struct viola_node *node, struct viola_lock *lock)
{
    range_unlock(&node->io.layer_locks, (struct range_hold *)lock);
}

int viola_reserve(struct viola_node *node, size_t size)
{
    if (size <= node->io.layer_reserve.size)
        return 0;
    if (node_is_open(node))
        return viola_fail(node, EBUSY, "its reserve cannot grow while it is open");
    reserve_destroy(&node->io.layer_reserve);
    if (reserve_create(&node->io.layer_reserve, size) < 0)
        return viola_fail(node, ENOMEM, "no room for its %s of buffers; raise 'memory'",
                          format_size(size).text);
    return 0;
}

void *viola_buffer_get(struct viola_node *node, size_t size)
{
    if (size > node->io.layer_reserve.size)
        log_fatal("%s: its layer asked for %zu bytes, but reserved only %zu", node->name, size,
                  node->io.layer_reserve.size);
    return buffer_get(&node->io.layer_reserve, size);
}
