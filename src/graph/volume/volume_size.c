/*
 * volume_size.c: volumes that cannot serve yet: absent ones, refused ones, and those whose size is
 * worked out when it is first wanted.
 *
 * A refused or unsized volume stays open, so it is listed and keeps its clients. New clients wait.
 */

#include "base/text.h"
#include "graph/core/graph.h"
#include "graph/volume/volume.h"

static bool is_ready(const struct viola_node *volume)
{
    return !volume->volume.is_unsized && !volume->volume.refusal;
}

void viola_settle_volume(struct viola_node *volume, uint64_t size)
{
    volume->volume.is_unsized = false;
    viola_refuse_volume(volume, NULL);
    viola_grow_volume(volume, size);
}

void viola_refuse_volume(struct viola_node *volume, const char *reason)
{
    struct error text = format_line("%s", reason ? reason : "");

    if (reason && (!volume->volume.refusal || strcmp(text.text, volume->volume.refusal) != 0) &&
        log_limit_allows(&volume->volume.owner->io.error_log, viola_now()))
        log_about(volume->volume.is_optional ? LEVEL_INFO : LEVEL_ERROR, volume->name, "%s",
                  text.text);
    text_replace(&volume->volume.refusal, reason ? text.text : NULL);
    graph_health_changed(volume->graph);
    wake_all(&volume->graph->changed);
}

int volume_ask(struct viola_node *volume, struct error *error)
{
    if (!is_ready(volume) && volume->layer->wanted && !node_is_closing(volume->volume.owner))
        volume->layer->wanted(volume);
    if (volume->volume.refusal)
        return FAIL(error, EIO, "%s", volume->volume.refusal);
    return volume->volume.is_unsized ? FAIL(error, EAGAIN, "its size is still being worked out")
                                     : 0;
}

int node_ask_for_volumes(struct viola_node *node, struct error *error)
{
    struct viola_node *volume = node->volume.owner ? node
                                : node->spec->config->is_link
                                    ? graph_find_volume(node->graph, node->name)
                                    : NULL;
    int err = volume ? volume_ask(volume, error) : 0;

    /* The error goes to a client, and the real reason may quote data that the volume hides. */
    if (err && volume->volume.refusal)
        error_format(error, "it has failed; 'violactl status' on the server says why");
    if (err)
        error_prefix(error, "%s", node->name);
    if (volume && !err && !node_is_open(node) &&
        (node->graph->has_volume_changes || node->graph->changing.is_locked))
        return FAIL(error, EAGAIN, "%s: it is being opened", node->name);
    for (size_t i = 0; !volume && !err && !node_is_open(node) && i < node->child_count; i++)
        err = node_ask_for_volumes(node->children[i].node, error);
    return err;
}

bool node_awaits_volume(const struct viola_node *node)
{
    bool awaits = false;

    if (node->spec->config->is_link)
        return !node_is_open(node) && node_is_open(node->children[0].node);
    for (size_t i = 0; !node_is_open(node) && i < node->child_count; i++) {
        const struct viola_node *child = node->children[i].node;

        if (!node_is_open(child) && !node_awaits_volume(child))
            return false;
        awaits |= !node_is_open(child);
    }
    return awaits;
}

bool node_awaits_size(const struct viola_node *node)
{
    bool awaits = false;

    if (node_is_open(node))
        return false;
    if (node->spec->config->is_link) {
        const struct viola_node *volume = graph_find_volume(node->graph, node->name);

        return volume && !volume->volume.refusal;
    }
    for (size_t i = 0; i < node->child_count; i++)
        awaits |= node_awaits_size(node->children[i].node);
    return awaits && node_awaits_volume(node);
}
