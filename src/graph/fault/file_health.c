/*
 * file_health.c: tells that a sink's image has been deleted, or that its image or device has
 * shrunk.
 *
 * A deleted image goes on serving, since the daemon then holds the only way to its data.
 */
#include "graph/fault/file_health.h"

#include "base/text.h"
#include "base/units.h"
#include "graph/core/graph.h"
#include "runtime/host.h"

static struct file_state examine(const struct viola_node *node)
{
    struct viola_file *file = node->health.disk.file;

    return file && file->operations->examine ? file->operations->examine(file)
                                             : (struct file_state){0};
}

void file_health_check(struct viola_node *node)
{
    struct file_health *disk = &node->health.disk;

    if (!disk->file)
        return;

    struct file_state state = examine(node);
    const char *path = node->spec->backing_path;
    struct error problem;

    /* A member that has been dropped is opened again, at whatever size it has then. */
    disk->full_size = max_u64(disk->full_size, state.full_size);
    uint64_t expected = node->health.is_written_off ? disk->full_size : state.full_size;

    *problem.text = '\0';
    if (state.size < expected)
        error_format(&problem, "%s has %s: it has %s of its %s", path,
                     state.is_device ? "shrunk or been pulled" : "been truncated",
                     format_size(state.size).text, format_size(expected).text);
    else if (state.is_deleted)
        error_format(&problem, "%s has been deleted, and exists only while the daemon has it open",
                     path);

    bool is_news = !disk->problem != !*problem.text;
    text_replace(&disk->problem, *problem.text ? problem.text : NULL);
    if (is_news && disk->problem)
        log_about(LEVEL_WARNING, node->name, "%s", disk->problem);
    if (is_news)
        graph_health_changed(node->graph);
}

const char *file_problem(const struct viola_node *node)
{
    return node->health.is_written_off ? NULL : node->health.disk.problem;
}

const char *file_problem_beneath(const struct viola_node *node)
{
    const char *problem = node->health.disk.problem;

    for (size_t i = 0; !problem && i < node->child_count; i++)
        problem = file_problem_beneath(node->children[i].node);
    return problem;
}

void file_advise(const struct viola_node *node, struct error *risk, struct error *fix)
{
    struct file_state state = examine(node);
    const char *path = node->spec->backing_path;

    if (state.is_deleted && state.size >= state.full_size) {
        error_format(risk, "its data is lost when the daemon stops or closes it");
        /* A copy from before the stop would be older than what state-dir has recorded. */
        error_format(fix,
                     "first hold it open in your shell: exec 9<%s; then stop the daemon, and in "
                     "that shell run: cp -i --sparse=always /dev/fd/9 %s",
                     state.open_path, path);
        return;
    }
    error_format(risk, state.is_device
                           ? "writes to it fail, and recent ones may be lost"
                           : "the data that was cut off is lost, and writes to it fail");
    error_format(fix, "stop the daemon, %s %s%s, and start the daemon again",
                 state.is_device ? "bring back" : "restore", path,
                 state.is_device ? " at its full size" : " from a backup");
}
